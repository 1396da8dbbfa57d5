{% if ancestors %}<script data-cfasync="false">
addEventListener("message", ({ source, origin, data }) => {
  if (source === parent && data?.handoff === "hello") parent.postMessage({ handoff: "ended" }, origin);
});
</script>{% endif %}{% include "handoff_rp/restart.inc" with has_ended=True %}
