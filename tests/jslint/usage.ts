/// <reference path="../../handoff_rp/static/handoff_rp/embed.d.ts" />
function describe(event: HandoffEmbedEvent): string {
  if (event.type === "resize") return event.height.toFixed();
  if (event.type === "navigate") return event.fullPath ?? event.path;
  if (event.type === "error" && event.code === "not_allowed") return event.message;
  return event.type;
}

const embed = HandoffEmbed.mount(document.body, {
  fetchHandoffUrl: async ({ codeChallenge }) => (await fetch("/link", { method: "POST", body: codeChallenge })).text(),
  site: "https://rp.example",
  user: "7",
  path: "/reports/",
  autoHeight: true,
  allow: ["fullscreen"],
  onEvent: (event) => console.log(describe(event)),
});
embed.navigate("/drafts/");
embed.signOut().finally(() => embed.destroy());

// @ts-expect-error fetchHandoffUrl is required
HandoffEmbed.mount(document.body, { title: "Reports" });
