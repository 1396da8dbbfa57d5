// On the site's own pages: tells the embed script of the page's height and path. It answers only its parent.
// With the attribute data-full-path on its script tag, it also tells of the query and the fragment.
(() => {
  "use strict";
  if (parent === window) return;

  const tellsFullPath = document.currentScript?.hasAttribute("data-full-path");
  // The origin of the partner's page, and whether its frame follows our height. Both come with the script's hello.
  let parentOrigin = null;
  let autoHeight = false;
  let lastAddress = null;
  let lastHeight, lastViewport;
  // How many times in a row the page has grown or shrunk along with its frame.
  let echoes = 0;

  const tell = (message) => parent.postMessage(message, parentOrigin);
  const tellHeight = () => tell({ handoff: "resize", height: lastHeight });

  function reportPath() {
    const path = location.pathname;
    const address = tellsFullPath ? path + location.search + location.hash : path;
    if (address === lastAddress) return;
    lastAddress = address;
    tell(tellsFullPath ? { handoff: "navigate", path, fullPath: address } : { handoff: "navigate", path });
  }

  function reportHeight() {
    // Nothing is in the page's flow, as when all of it is positioned. It then has no height of its own to follow.
    if (autoHeight && !document.body?.offsetHeight) return;
    const height = Math.ceil(document.documentElement.getBoundingClientRect().height);
    if (height === lastHeight && innerHeight === lastViewport) return;
    const hasChanged = height !== lastHeight;
    // A page that is sized by the viewport grows with the frame, and would make it grow for ever.
    const isEcho = (height - lastHeight) * (innerHeight - lastViewport) > 0;
    echoes = isEcho ? echoes + 1 : 0;
    lastHeight = height;
    lastViewport = innerHeight;
    // One echo may be chance. So may two, when a page loads in quick steps, so we tell of those a little later.
    if (hasChanged && echoes < 2) tellHeight();
    if (echoes === 2) setTimeout(tellHeight, 500);
  }

  function report() {
    reportPath();
    reportHeight();
  }

  /** Let the page take the height of its content. With `html, body {height: 100%}` it would keep that of its frame. */
  function releaseHeight() {
    for (const element of [document.documentElement, document.body]) {
      element?.style.setProperty("height", "auto", "important");
      element?.style.setProperty("min-height", "0", "important");
    }
  }

  addEventListener("message", ({ source, origin, data }) => {
    if (parentOrigin || source !== parent || data?.handoff !== "hello" || origin === "null") return;
    parentOrigin = origin;
    autoHeight = data.autoHeight === true;
    if (autoHeight) releaseHeight();
    new ResizeObserver(reportHeight).observe(document.documentElement);
    addEventListener("hashchange", reportPath);
    addEventListener("popstate", reportPath);
    window.navigation?.addEventListener?.("currententrychange", reportPath);
    // Where there is no Navigation API, pushState fires no event.
    setInterval(report, 500);
    report();
  });

  // The script says hello when the page has loaded. If we have missed that, we ask again. We do not know the parent's
  // origin yet, so this message says nothing else.
  if (document.readyState === "complete") parent.postMessage({ handoff: "late" }, "*");
})();
