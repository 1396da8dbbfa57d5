// Redeems the code in this page's address, and leads on.
(async () => {
  // Times are in seconds. After SLOW the page offers a way on, and after TIMEOUT it gives a request up.
  const SLOW = 10;
  const TIMEOUT = 25;
  const IN_FRAME = "; Path=/; Secure; SameSite=None; Partitioned";

  const page = document.currentScript.dataset;
  const link = location.href;
  const fragment = location.hash;
  const query = new URLSearchParams(location.search);
  const code = query.get("code");
  const provider = query.get("provider");
  const top = window.top === window;
  // The provider stays: without it, a frame that is reloaded may not show this page.
  history.replaceState(null, "", location.pathname + (provider ? "?" + new URLSearchParams({ provider }) : ""));

  // The links get their addresses only now, so that nothing in the page can be fetched while our address has the code.
  for (const each of document.querySelectorAll("a[data-href]")) each.href = each.dataset.href;

  const id = Math.random().toString(36).slice(2);
  const element = (name) => document.getElementById(name);
  const pause = (seconds) => new Promise((resume) => setTimeout(resume, seconds * 1000));
  const withQuery = (url, name, value) => `${url}${url.includes("?") ? "&" : "?"}${new URLSearchParams({ [name]: value })}`;

  function reveal(panel) {
    for (const each of ["working", "blocked", "signed-in"]) element(each).hidden = each !== panel;
  }

  function request(url, options = {}) {
    const timeout = new AbortController();
    setTimeout(() => timeout.abort(), TIMEOUT * 1000);
    // Left in its default mode, fetch sends the real Origin even under no-referrer.
    return fetch(url, { ...options, signal: timeout.signal });
  }

  const post = (url, body) =>
    request(url, { method: "POST", headers: { "Content-Type": "application/json" }, body: JSON.stringify(body) });
  const aboutCode = () => post(page.embed, { code }).then((answer) => answer.json()).catch(() => ({}));

  // Each frame has its own probe, or one could delete it before another has looked.
  function keepsCookies() {
    try {
      document.cookie = `handoff_probe_${id}=1${IN_FRAME}`;
      const kept = document.cookie.includes(`handoff_probe_${id}=1`);
      document.cookie = `handoff_probe_${id}=; Max-Age=0${IN_FRAME}`;
      return kept;
    } catch {
      return false;
    }
  }

  // A redemption replaces the session, so tabs and frames take turns. A turn ends when this page is left, or after
  // five seconds. Chromium denies the lock to a frame while third-party cookies are blocked, and a cookie then serves.
  let endTurn = () => {};

  function turnByLock() {
    return new Promise((begin, fail) => {
      const hold = () => new Promise((end) => {
        setTimeout(end, 5000);
        begin(end);
      });
      navigator.locks.request("handoff_rp", hold).catch(fail);
    });
  }

  async function turnByCookie() {
    const holder = () => /(?:^|; )frame_turn=(\w+)/.exec(document.cookie)?.[1];
    for (let tries = 0; tries < 600 && holder() !== id; tries++) {
      if (!holder()) document.cookie = `frame_turn=${id}; Max-Age=5${IN_FRAME}`;
      await pause(0.05); // of two that wrote at once, the later one is left
    }
    const end = () => {
      if (holder() === id) document.cookie = `frame_turn=; Max-Age=0${IN_FRAME}`;
    };
    addEventListener("pagehide", end);
    return end;
  }

  // A 429 spends no code, and a 503 seldom does. No code lives longer than two minutes, so nor does the waiting.
  async function redeem(embed, giveUpAt = Date.now() + 120000) {
    endTurn = await turnByLock().catch(top ? () => endTurn : turnByCookie);
    const answer = await post(page.redeem, { code, provider, top, embed });
    // Up to a second more, so that a crowd does not come back all at once.
    const wait = Math.max(1, Number(answer.headers.get("Retry-After")) || 5) + Math.random();
    if (embed || ![429, 503].includes(answer.status) || Date.now() + wait * 1000 > giveUpAt) return answer;
    endTurn();
    element("busy").hidden = false;
    await pause(wait);
    return redeem(embed, giveUpAt);
  }

  function blocked(next) {
    return { blocked: page.restart && next ? withQuery(page.restart, "next", next) : page.restart };
  }

  // Gives one of: {landing, asks}, {failed: a request id or "", status, wait}, {blocked: where a new tab begins, or ""}.
  async function handOver(embed) {
    if (!top && !keepsCookies() && (page.restart || code)) return blocked(page.restart && code && (await aboutCode()).next);
    if (!code) return { failed: "" };
    // The browser takes this cookie only if the partner's page is on our own site. The server needs to know that.
    if (!top) document.cookie = "frame_is_same_site=1; Path=/; Max-Age=604800; Secure; SameSite=Lax";
    const answer = await redeem(embed);
    if (!answer.ok) {
      const wait = Number(answer.headers.get("Retry-After"));
      return { failed: answer.headers.get("X-Request-Id") || "", status: answer.status, wait };
    }
    const { redirect } = await answer.json();
    const asks = redirect === page.switch;
    if (top || asks || (await request(page.info)).status !== 401) return { landing: redirect, asks };
    return { ...blocked(redirect), landing: redirect };
  }

  /** Be the embed script's hidden frame. A link alone does nothing here: the partner's page has to ask. */
  function serveScript() {
    let wasAsked = false;
    addEventListener("message", async ({ source, origin, data }) => {
      if (wasAsked || source !== parent || !page.ancestors.split(" ").includes(origin) || data?.handoff !== "redeem") return;
      wasAsked = true;
      parent.postMessage({ handoff: "greeting" }, origin);
      const outcome = await handOver(data.renews ? "renew" : "mount").catch(() => ({ failed: "" }));
      endTurn();
      parent.postMessage({ handoff: "answer", ...outcome }, origin);
    });
  }

  /** Return the address to land on. Our own has a fragment if that of a bookmark has come along through the redirects. */
  function destination({ landing, asks }) {
    // The embed script names a mount's own path in this way, when it opens the link in a new tab.
    if (/^#path=%2F[^&]*$/.test(fragment)) {
      const path = new URLSearchParams(fragment.slice(1)).get("path");
      const isLocal = URL.canParse?.(path, link) && new URL(path, link).origin === location.origin;
      return isLocal && !asks ? new URL(path, link) : landing;
    }
    return landing.includes("#") ? landing : landing + fragment;
  }

  /** Go on as someone who is signed in. If that starts a download, this page stays, and must not say that it works. */
  async function land(url) {
    location.replace(url);
    await pause(1);
    reveal("signed-in");
  }

  async function fail({ failed: requestId, status }) {
    // Back and reload bring no code, or one that this person has used. They lead on to the session without a word.
    const isQuiet = !code || (status && (await aboutCode()).own);
    if (!isQuiet) return location.replace(withQuery(page.error, "request", requestId));
    const isSignedIn = await request(page.info).then((answer) => answer.ok, () => false);
    return isSignedIn ? land(page.error) : location.replace(page.error);
  }

  if (!top && fragment === "#embed") return serveScript();

  pause(SLOW).then(() => (element("slow").hidden = false));
  const outcome = await handOver().catch(() => ({ failed: "" }));
  if ("blocked" in outcome) {
    element("new-tab").href = outcome.blocked || outcome.landing || link;
    reveal("blocked");
  } else if ("failed" in outcome) {
    fail(outcome);
  } else if (outcome.asks) {
    location.replace(destination(outcome));
  } else {
    land(destination(outcome));
  }
})();
