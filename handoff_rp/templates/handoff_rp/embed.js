// The embed script's page on our origin. Hidden, it asks the server on the script's behalf. In a mount, it shows a notice.
(() => {
  const NOTICES = ["blocked", "error", "expired", "signed-out", "unframed"];
  const QUESTIONS = ["status", "challenge", "allowed", "sign-out"];
  const element = (id) => document.getElementById(id);

  /** Post a question to the server, and return its answer or {failed: a request id, status, wait}. */
  async function askServer(body) {
    try {
      const headers = { "Content-Type": "application/json" };
      const response = await fetch(location.pathname, { method: "POST", headers, body: JSON.stringify(body) });
      if (response.ok) return await response.json();
      const wait = Number(response.headers.get("Retry-After"));
      return { failed: response.headers.get("X-Request-Id") || "", status: response.status, wait };
    } catch {
      return { failed: "" };
    }
  }

  async function answer({ handoff: question, id, provider, who }, embedder) {
    // This tells the script at once that the page is ours, and not a browser's or a proxy's error page.
    if (id) parent.postMessage({ handoff: "greeting" }, embedder);
    // A browser may hide an ancestor's origin behind "null".
    const ancestors = [...(location.ancestorOrigins ?? [])].filter((origin) => origin !== "null");
    // The server tells of a session, or ends it, only if the embedder may frame it.
    const members = await askServer({ ask: question, embedder, ancestors, provider, who });
    parent.postMessage({ handoff: "answer", ...members, ...(id ? { id } : {}) }, embedder);
  }

  function reveal(notice) {
    for (const each of NOTICES) element(each).hidden = each !== notice;
  }

  function sendOnClick(link, type, embedder) {
    link.onclick = (event) => {
      event.preventDefault();
      parent.postMessage({ handoff: type }, embedder);
    };
  }

  async function explain(requestId, embedder) {
    element("request").textContent = requestId;
    element("quote").hidden = !requestId;
    const explanation = requestId ? await askServer({ ask: "refusal", embedder, request: requestId }) : {};
    if (element("request").textContent !== requestId) return;
    const { message = "", isFinal = false } = explanation;
    element("message").textContent = message;
    element("message").hidden = !message;
    element("refused").hidden = !isFinal || Boolean(message);
    element("final").hidden = !isFinal || !message;
    element("retrying").hidden = isFinal;
  }

  function show({ state, request, restart, mayRestart }, embedder) {
    reveal(state);
    explain(/^[0-9a-f]{32}$/.test(request) ? request : "", embedder);
    // Anyone can frame this page, so its link leads to session/start or nowhere.
    const start = location.pathname.replace(/embed\/?$/, "start?");
    if (String(restart).startsWith(start)) element("new-tab").href = restart;
    else sendOnClick(element("new-tab"), "new-tab", embedder);
    // The script of release 0.2.0, which a page that was left open may still run, cannot start again.
    element("restart").hidden = !mayRestart;
    element("reload").hidden = Boolean(mayRestart);
    sendOnClick(element("restart"), "restart", embedder);
  }

  if (parent === window) {
    reveal("unframed");
    return;
  }
  addEventListener("message", ({ source, origin, data }) => {
    if (source !== parent) return;
    if (data?.handoff === "show") show(data, origin);
    else if (QUESTIONS.includes(data?.handoff)) answer(data, origin);
  });
})();
