// Keeps frames of the site signed in on a partner's page. Its interface is in embed.d.ts.
(() => {
  if (window.HandoffEmbed) return;
  const TIMEOUT = 30, POLL = 30, MAX_BACKOFF = 60, MARGIN = 120; // seconds
  let base = new URL(".", document.currentScript.src);
  // All mounts on a page share one session. It is null until a handoff succeeds, and "stopped" is final.
  let mounts = [], session = null, stopped = false, helper = null, timer, busy = false, again = false;
  let failures = 0, notBefore = 0, era = 0;
  let giveUp = () => {}; // ends the wait that is under way

  const backoff = () => Math.min(MAX_BACKOFF, 2 ** failures++) * (0.75 + Math.random() / 4);
  const within = (promise) => new Promise((resolve, reject) => {
    giveUp = () => reject(new Error("interrupted"));
    const timeout = setTimeout(() => reject(new Error("timed out")), TIMEOUT * 1000);
    Promise.resolve(promise).then(resolve, reject).finally(() => clearTimeout(timeout));
  });
  const tell = (frame, message) => frame.contentWindow?.postMessage(message, base.origin);
  const isFrom = (frame, event) => event.origin === base.origin && !!event.source && event.source === frame.contentWindow;
  const emit = (event, to = mounts) => [...to].forEach((mount) => {
    try {
      mount.onEvent?.(event);
    } catch (error) {
      reportError(error);
    }
  });

  const hiddenFrame = (src) => {
    const frame = Object.assign(document.createElement("iframe"), { src, hidden: true });
    frame.style.display = "none";
    const ready = new Promise((resolve) => frame.addEventListener("load", resolve, { once: true }));
    document.documentElement.append(frame);
    return { frame, ready };
  };
  const ask = async ({ frame, ready }, message) => {
    let listener;
    try {
      return await within(ready.then(() => new Promise((resolve) => {
        listener = (event) => isFrom(frame, event) && event.data?.handoff === "answer" && resolve(event.data);
        addEventListener("message", listener);
        tell(frame, message);
      })));
    } finally {
      removeEventListener("message", listener);
    }
  };
  const dropHelper = () => {
    helper?.frame.remove();
    helper = null;
  };
  const failure = (answer) => Object.assign(new Error("the site refused"), { request: answer.failed, wait: answer.wait });
  const askSite = async (question) => {
    if (!helper?.frame.isConnected) helper = hiddenFrame(new URL("embed", base));
    const answer = await ask(helper, { handoff: question }).catch((error) => {
      dropHelper(); // it may never have loaded
      throw error;
    });
    if ("failed" in answer) throw failure(answer);
    return answer;
  };

  // location.replace adds nothing to the history of the partner's page.
  const go = (mount, url) => {
    mount.url = String(new URL(url, base));
    if (mount.frame.contentWindow) mount.frame.contentWindow.location.replace(mount.url);
    else mount.frame.src = mount.url;
  };
  const land = (mount) => {
    mount.state = null;
    go(mount, mount.path || session.landing);
  };
  const show = (mount, state) => {
    const showsState = mount.state;
    if (mount.autoHeight) mount.frame.style.height = "20rem";
    mount.state = { handoff: "show", ...state };
    if (state.restart && mount.path) mount.state.restart = `${state.restart.split("&")[0]}&next=${encodeURIComponent(mount.path)}`;
    if (showsState) tell(mount.frame, mount.state);
    else go(mount, "embed");
  };
  const stop = (state) => {
    [stopped, session] = [true, null];
    // A frame that has the site's own word, such as "You are signed out", keeps it.
    mounts.forEach((mount) => (mount.saysEnded && state.state === "expired") || show(mount, state));
    emit({ type: state.state });
  };

  const fetchLink = async (codeChallenge) => {
    const link = new URL(await within(mounts[0].fetchHandoffUrl({ codeChallenge })), base);
    if (![base.protocol, "https:"].includes(link.protocol) || !link.pathname.endsWith("/session/handoff")) {
      throw new Error("fetchHandoffUrl must give a handoff_uri");
    }
    return link;
  };
  const handOver = async (current, moved) => {
    const link = await current(fetchLink((await current(askSite("challenge"))).challenge));
    if (link.origin !== base.origin) {
      // The person's tenant has another host, where we have to begin again.
      [base, session] = [new URL(".", link), null];
      dropHelper();
      mounts.forEach((mount) => go(Object.assign(mount, { state: null }), "about:blank"));
      if (moved) throw new Error("the handoff_uri keeps changing its host");
      return handOver(current, true);
    }
    if (!link.searchParams.has("provider")) throw new Error("the provider has no frame_ancestors");
    link.hash = "embed";
    const redeemer = hiddenFrame(link);
    return current(ask(redeemer, { handoff: "redeem", renews: !!session?.who }).finally(() => redeemer.frame.remove()));
  };

  // One look at the session, and a handoff if one is due. Returns the seconds until the next look.
  const step = async (current) => {
    const before = session?.who;
    const dueIn = (status) => status.remaining - Math.min(MARGIN, status.life / 2);
    let status = session && await current(askSite("status"));
    // While the person is asked whether to switch accounts, there is no session of ours yet.
    if (status && !before && (status.ended || status.who === session.other)) return POLL;
    if (status?.ended) return stop({ state: "expired" });
    if (!status || (dueIn(status) <= 0 && performance.now() >= notBefore)) {
      const answer = await handOver(current);
      if ("blocked" in answer) return stop({ state: "blocked", restart: answer.blocked });
      if ("failed" in answer && session && (await current(askSite("status"))).ended) return stop({ state: "expired" });
      if ("failed" in answer) throw failure(answer);
      if (answer.asks) {
        // Once the question is answered, its page leads on to the link's next.
        session = { landing: answer.landing, other: (await current(askSite("status"))).who };
        mounts.forEach((mount) => go(Object.assign(mount, { state: null }), answer.landing));
        return POLL;
      }
      session = { ...session, landing: answer.landing };
      notBefore = performance.now() + backoff() * 1000; // in case it gains no time
      status = await current(askSite("status").catch((error) => {
        if (!before) session = null;
        throw error;
      }));
      if (status.ended) return stop({ state: "expired" });
    }
    if (dueIn(status) > 0) [failures, notBefore] = [0, 0];
    if (status.who !== session.who) {
      session.who = status.who;
      mounts.forEach(land);
      emit({ type: "ready" });
    } else if (status.remaining > 0) {
      // Only our page for a session that ran out listens to this.
      mounts.forEach((mount) => tell(mount.frame, { handoff: "renewed" }));
      if (status.version !== session.version) emit({ type: "renewed" });
    }
    if (!session) return; // an event's handler has destroyed the mounts
    session.version = status.version;
    // Two tabs of the partner's page seldom renew at the same moment, and the later one finds it done.
    const spread = Math.random() * Math.min(10, status.life / 10);
    return Math.min(POLL, Math.max(dueIn(status) + spread, (notBefore - performance.now()) / 1000, 0.25));
  };

  const look = async () => {
    if (stopped || !mounts.length) return;
    if (busy) return void (again = true);
    // What was begun for mounts that have all been destroyed must not go on.
    const began = era;
    const current = async (promise) => {
      const value = await promise;
      if (began !== era) throw new Error("destroyed");
      return value;
    };
    clearTimeout(timer);
    [busy, again] = [true, false];
    let wait;
    try {
      // Until the backoff is over, there is only something to look at if we have a session.
      wait = session || performance.now() >= notBefore ? await step(current) : (notBefore - performance.now()) / 1000;
    } catch (error) {
      wait = 0;
      if (began === era) {
        wait = Math.max(error?.wait || 0, backoff());
        [notBefore, again] = [performance.now() + wait * 1000, false];
        // A page that is on show stays, with whatever has been typed into it. Nor do we load ours from a site that is down.
        if (!session && helper && navigator.onLine) mounts.forEach((mount) => show(mount, { state: "error", request: error?.request }));
        emit({ type: "error", message: String(error?.message ?? error) });
      }
    }
    busy = false;
    timer = setTimeout(look, again ? 0 : wait * 1000);
  };

  // The browser's clock decides nothing. If it jumps, as after sleep, that is a reason to ask the server.
  let ticker, lastTick;
  const tick = () => {
    if (Math.abs(Date.now() - lastTick) > 5000 && !document.hidden) look();
    lastTick = Date.now();
  };
  addEventListener("online", () => {
    [failures, notBefore] = [0, 0];
    if (!session) giveUp(); // a frame that was loaded offline never answers
    look();
  });
  document.addEventListener("visibilitychange", () => document.hidden || look());

  addEventListener("message", (event) => {
    const mount = mounts.find(({ frame }) => isFrom(frame, event));
    const { handoff: type, height, path } = (mount && event.data) || {};
    if (type === "resize" && Number.isFinite(height) && height >= 0) {
      if (mount.autoHeight) mount.frame.style.height = `${height}px`;
      emit({ type, height }, [mount]);
    } else if (type === "navigate" && typeof path === "string") {
      emit({ type, path }, [mount]);
    } else if (type === "ended") {
      mount.saysEnded = true;
    } else if (type === "new-tab" && mount.state?.state === "blocked") {
      const tab = open(); // now, while the click still counts
      if (!tab) return;
      tab.opener = null;
      fetchLink().then((link) => {
        link.hash = mount.path ? new URLSearchParams({ path: mount.path }) : "";
        tab.location.replace(link);
      }, (error) => {
        tab.close();
        emit({ type: "error", message: String(error?.message ?? error) });
      });
    }
  });

  const mount = (element, { fetchHandoffUrl, title = "", path, autoHeight, onEvent } = {}) => {
    if (!element?.append) throw new TypeError("HandoffEmbed.mount needs an element");
    if (typeof fetchHandoffUrl !== "function") throw new TypeError("fetchHandoffUrl must be a function");
    if (path && (!/^\/(?![/\\])/.test(path) || new URL(path, base).origin !== base.origin)) {
      throw new TypeError("path must be a local path, such as /reports/");
    }
    const frame = Object.assign(document.createElement("iframe"), { title });
    Object.assign(frame.style, { display: "block", width: "100%", height: autoHeight ? "20rem" : "100%", border: "0" });
    const self = { frame, fetchHandoffUrl, path, autoHeight, onEvent, state: null, url: "" };
    frame.addEventListener("load", () => {
      if (!self.url || self.url === "about:blank") return;
      // A frame that was moved in the page, or put in late, has lost its address.
      if (frame.contentDocument?.URL === "about:blank") return go(self, self.url);
      self.saysEnded = false;
      tell(frame, self.state || { handoff: "hello" });
      if (self.state) return;
      look();
    });
    element.append(frame);
    if (mounts.push(self) === 1) [ticker, lastTick] = [setInterval(tick, 1000), Date.now()];
    if (session?.who) {
      land(self);
      queueMicrotask(() => emit({ type: "ready" }, [self]));
    } else {
      if (stopped) [stopped, failures, notBefore] = [false, 0, 0];
      look();
    }
    return {
      destroy() {
        frame.remove();
        mounts = mounts.filter((each) => each !== self);
        if (mounts.length) return;
        [session, stopped, failures, notBefore] = [null, false, 0, 0];
        era++;
        clearInterval(ticker);
        giveUp();
        dropHelper();
      },
    };
  };
  window.HandoffEmbed = { mount };
})();
