// Shows this site in frames on a partner's page, and keeps them signed in. Its interface is in embed.d.ts.
//
// The partner's page cannot read the site's cookies, so it talks to the site through hidden frames:
//   - session/embed answers questions, such as how long the session has left;
//   - session/handoff redeems a link that the partner's fetchHandoffUrl has given.
//
// A Site holds the one session that all its frames on this page share. A Mount holds one visible frame.
(() => {
  "use strict";

  // All times are in seconds.
  const ANSWER_TIMEOUT = 30;
  // A page of ours greets us as soon as it has loaded. A frame that stays silent for this long shows an error page.
  const GREETING_TIMEOUT = 3;
  // A redemption that we no longer want gets this long to finish. See Site.redeem.
  const REDEMPTION_GRACE = 5;
  const CHECK_INTERVAL = 30;
  const MAX_BACKOFF = 60;
  // A session is renewed this long before it expires, or half way through its life if that is later.
  const RENEWAL_MARGIN = 120;

  const DEFAULT_FEATURES = ["fullscreen", "clipboard-write"];
  const NOTICE_HEIGHT = "20rem";

  // What a Site is doing. docs/architecture.md has a table of how one state leads to another.
  const State = Object.freeze({
    // There is no mount.
    IDLE: "idle",
    // A mount has come for the same `user` as an earlier one. If that session still runs, it needs no handoff.
    RESUMING: "resuming",
    // The mounts wait for their first handoff, which is tried until it succeeds.
    SIGNING_IN: "signing in",
    // Someone else is signed in, and the mounts show the site's question whether to switch accounts.
    ASKING: "asking",
    // The mounts show the site. The session is checked at intervals, and renewed when that is due.
    ACTIVE: "active",
    // The mounts are blank, and the site is asked to end the session until it has done so.
    SIGNING_OUT: "signing out",
    // The partner's page has called signOut().
    SIGNED_OUT: "signed out",
    // The person or the site has ended the session. The person can press a button to sign in again.
    ENDED: "ended",
    // The browser keeps no cookie in the frames, which offer a new tab.
    BLOCKED: "blocked",
  });

  // What a Mount's frame shows.
  const Showing = Object.freeze({
    NOTHING: "nothing",
    // One of the site's pages.
    PAGE: "page",
    // A page of the site that says that the session is over, such as "You are signed out".
    LAST_PAGE: "last page",
    // The script's own page, which says why there is no session.
    NOTICE: "notice",
  });

  /** A failure that the partner's page is told of, by an `error` event with this `code`. */
  class Failure extends Error {
    constructor(code, message, { requestId = "", retryAfter = 0 } = {}) {
      super(message);
      this.code = code;
      this.requestId = requestId;
      this.retryAfter = retryAfter;
    }

    /** Make the Failure for a request that one of our hidden frames has reported as failed. */
    static ofAnswer({ failed: requestId, status, wait: retryAfter }) {
      const isRefusal = status >= 400 && status < 500 && status !== 429;
      if (isRefusal) return new Failure("refused", "the site refused", { requestId });
      return new Failure("unreachable", "the site is not available", { requestId, retryAfter });
    }
  }

  const unreachable = () => new Failure("unreachable", "the site did not answer");
  const notAllowed = () => new Failure("not_allowed", `${location.origin} is not in the provider's frame_ancestors`);

  /** Wait for a promise. Throw `timedOut()` if that takes too long, and the signal's reason if it is aborted. */
  function within(seconds, promise, signal, timedOut = unreachable) {
    let timer, onAbort;
    const outcome = new Promise((resolve, reject) => {
      promise.then(resolve, reject);
      timer = setTimeout(() => reject(timedOut()), seconds * 1000);
      onAbort = () => reject(signal.reason);
      if (signal?.aborted) onAbort();
      signal?.addEventListener("abort", onAbort);
    });
    return outcome.finally(() => {
      clearTimeout(timer);
      signal?.removeEventListener("abort", onAbort);
    });
  }

  /** Return whether a message was sent by this frame, while it showed a page of this origin. */
  function isFrom(event, frame, origin) {
    return event.origin === origin && event.source !== null && event.source === frame.contentWindow;
  }

  /** Give a frame a name that no frame has had. By a name or a position, Back may restore another person's page in it. */
  function nameAfresh(frame) {
    frame.name = `handoff-${Math.random().toString(36).slice(2)}`;
  }

  /** Return the seconds until a session with this status should be renewed. */
  function secondsUntilDue(status) {
    return status.remaining - Math.min(RENEWAL_MARGIN, status.life / 2);
  }

  /** Spaces attempts out: by about a second at first, and then by twice as long each time. */
  class Backoff {
    attempts = 0;
    notBefore = 0;

    start(atLeast = 0) {
      const longest = Math.min(MAX_BACKOFF, 2 ** this.attempts);
      // The random part keeps the pages that failed together from all coming back together.
      const seconds = Math.max(atLeast || 0, longest * (0.75 + Math.random() / 4));
      this.attempts += 1;
      this.notBefore = performance.now() + seconds * 1000;
    }

    reset() {
      this.attempts = 0;
      this.notBefore = 0;
    }

    shortenTo(seconds) {
      this.notBefore = Math.min(this.notBefore, performance.now() + seconds * 1000);
    }

    get remaining() {
      return Math.max(0, this.notBefore - performance.now()) / 1000;
    }
  }

  /** A hidden frame with one of the site's pages, to which we can put questions. */
  class HiddenFrame {
    // Whether the page has ever sent us a message, which shows that it is ours.
    hasSpoken = false;
    lastQuestionId = 0;

    constructor(url) {
      this.origin = url.origin;
      this.frame = document.createElement("iframe");
      nameAfresh(this.frame);
      this.frame.src = url;
      this.frame.hidden = true;
      this.frame.style.display = "none";
      this.loaded = new Promise((resolve) => this.frame.addEventListener("load", resolve, { once: true }));
      document.documentElement.append(this.frame);
    }

    /** Send the page a question, once it has loaded, and return its answer. */
    async ask(question, signal) {
      await within(ANSWER_TIMEOUT, this.loaded, signal);
      this.lastQuestionId += 1;
      const id = this.lastQuestionId;
      const listening = new AbortController();
      const greeting = this.nextMessage(() => true, listening.signal);
      // The pages of release 0.2.0, which an old worker may still serve, send neither a greeting nor the id.
      const answer = this.nextMessage((data) => data.handoff === "answer" && (data.id ?? id) === id, listening.signal);
      try {
        this.frame.contentWindow?.postMessage({ ...question, id }, this.origin);
        if (!this.hasSpoken) await within(GREETING_TIMEOUT, greeting, signal);
        this.hasSpoken = true;
        return await within(ANSWER_TIMEOUT, answer, signal);
      } finally {
        listening.abort();
      }
    }

    nextMessage(isWanted, signal) {
      return new Promise((resolve) => {
        const listener = (event) => {
          if (isFrom(event, this.frame, this.origin) && event.data?.handoff && isWanted(event.data)) resolve(event.data);
        };
        addEventListener("message", listener, { signal });
      });
    }

    remove() {
      this.frame.remove();
    }
  }

  /** One visible frame. Its Site decides what it shows. */
  class Mount {
    showing = Showing.NOTHING;
    // The address that we last sent the frame to.
    url = null;
    // While the frame shows a notice: the message that tells our page which one.
    notice = null;
    // The site's id for the person whose pages the frame has shown.
    who = undefined;
    // What we have last written to the frame's `allow` attribute.
    allow = "";
    hasHeardOfSignOut = false;
    isDestroyed = false;

    constructor(site, person, options) {
      this.site = site;
      // The Person who was present when this mount was made.
      this.person = person;
      this.options = options;
      // The page to show in place of the link's `next`.
      this.path = options.path;
      this.frame = document.createElement("iframe");
      nameAfresh(this.frame);
      this.frame.title = options.title;
      Object.assign(this.frame.style, { display: "block", width: "100%", height: "100%", border: "0" });
      this.setHeight(NOTICE_HEIGHT);
      this.frame.addEventListener("load", () => this.onLoad());
    }

    /** Show the mount's own path, or else the landing page, in the session of this person. */
    land({ who, landing }) {
      const url = this.path || landing;
      const hasShownAnother = this.who !== undefined && this.who !== who;
      // A browser that is sent to the address that it shows, with a fragment, only scrolls.
      const mightStay = this.showing === Showing.LAST_PAGE && url.includes("#");
      if (hasShownAnother || mightStay) this.blank();
      this.who = who;
      this.hasHeardOfSignOut = false;
      this.showPage(url);
    }

    showPage(url) {
      this.showing = Showing.PAGE;
      this.go(url);
    }

    showNotice(notice) {
      this.setHeight(NOTICE_HEIGHT);
      this.notice = { handoff: "show", ...notice };
      if (notice.restart && this.path) {
        const start = new URL(notice.restart, this.site.base);
        start.searchParams.set("next", this.path);
        this.notice.restart = start.pathname + start.search;
      }
      if (this.showing === Showing.NOTICE) {
        this.tell(this.notice);
      } else {
        this.showing = Showing.NOTICE;
        this.go("embed");
      }
    }

    /** Empty the frame at once. Putting it into the page anew also drops its history, so Back shows none of its pages. */
    blank() {
      if (this.showing === Showing.NOTHING) return;
      this.showing = Showing.NOTHING;
      this.url = null;
      nameAfresh(this.frame);
      this.frame.parentNode?.insertBefore(this.frame, this.frame.nextSibling);
    }

    go(url) {
      this.url = new URL(url, this.site.base);
      // If the partner's page has set the attribute itself, that stays.
      if ((this.frame.getAttribute("allow") ?? "") === this.allow) {
        // The frame has no `src`, so each feature has to name the origin. That can change with the tenant's host.
        this.allow = this.options.allow.map((feature) => `${feature} ${this.site.base.origin}`).join("; ");
        this.frame.setAttribute("allow", this.allow);
      }
      // Unlike setting `src`, this adds nothing to the history of the partner's page.
      this.frame.contentWindow?.location.replace(this.url);
    }

    onLoad() {
      if (this.showing === Showing.NOTHING) return;
      if (this.frame.contentDocument?.URL === "about:blank") {
        // A frame that was moved in the page, or put in late, has no address.
        this.go(this.url);
      } else if (this.showing === Showing.NOTICE) {
        this.tell(this.notice);
      } else {
        this.showing = Showing.PAGE;
        this.sayHello();
        this.emit({ type: "loaded" });
        this.site.advance();
      }
    }

    /** Tell the frame's page where to send its messages. */
    sayHello() {
      this.tell({ handoff: "hello", autoHeight: this.options.autoHeight, mayRestart: true });
    }

    onMessage({ handoff: type, height, path, fullPath }) {
      if (type === "resize" && Number.isFinite(height) && height >= 0) {
        this.setHeight(`${height}px`);
        this.emit({ type, height });
      } else if (type === "navigate" && typeof path === "string") {
        this.emit(typeof fullPath === "string" ? { type, path, fullPath } : { type, path });
      } else if (type === "late") {
        this.sayHello();
      } else if (type === "ended" && this.showing === Showing.PAGE) {
        this.showing = Showing.LAST_PAGE;
      } else if (type === "restart") {
        this.site.restart();
      } else if (type === "new-tab") {
        this.site.openTab(this);
      }
    }

    setHeight(height) {
      if (this.options.autoHeight) this.frame.style.height = height;
    }

    tell(message) {
      if (this.showing !== Showing.NOTHING) this.frame.contentWindow?.postMessage(message, this.site.base.origin);
    }

    /** Send `expired` for a sign-out, but only once. The handler of that event may well call signOut() again. */
    tellOfSignOut() {
      if (!this.hasHeardOfSignOut) this.emit({ type: "expired" });
      this.hasHeardOfSignOut = true;
    }

    /** Call `onEvent`, once our own code has returned. The handler may then mount, destroy or throw as it likes. */
    emit(event) {
      const { onEvent } = this.options;
      queueMicrotask(() => {
        if (!this.isDestroyed) onEvent?.(event);
      });
    }
  }

  /** Someone whom the partner's page vouches for, from their first mount until a sign-out or the next `user`. */
  class Person {
    // The site's opaque id for them, once a handoff of this page has shown it. Another tab's handoff never changes it.
    who = undefined;
    lastFetchHandoffUrl = undefined;

    /** `user` is the partner's own name for them, if it has given one. */
    constructor(user) {
      this.user = user;
    }

    /** Return the fetchHandoffUrl to call. One that was given for someone else might still vouch for them. */
    chooseFetchHandoffUrl(mounts) {
      const own = mounts.filter((mount) => mount.person === this && mount.options.user === this.user);
      const chosen = this.user === undefined ? own[0] : own.at(-1);
      return chosen?.options.fetchHandoffUrl ?? this.lastFetchHandoffUrl;
    }
  }

  /** A sign-out that the site has yet to confirm. */
  class SignOut {
    // The mounts that were there at a call of signOut(), and the resolve and reject of each call's promise.
    mountsToTell = new Set();
    callers = [];

    /** `who` is the site's id for the person who leaves, if we know it. */
    constructor(who) {
      this.who = who;
    }

    /**
     * Return the id of the only person whose session may be ended, or undefined if it may be anyone's.
     *
     * A caller who waits must be sure that no session is left. Otherwise we end only the leaving person's, because
     * another tab of the partner's page may have signed the next person in by now.
     */
    get onlyWho() {
      return this.callers.length > 0 ? undefined : this.who;
    }
  }

  /**
   * One site's session on this page.
   *
   * The work is done in rounds, one at a time. A round does what the state calls for, and returns the seconds until the
   * next one. Whatever overtakes a round, such as signOut(), aborts the round's signal, and so ends all its waiting.
   */
  class Site {
    state = State.IDLE;
    mounts = [];
    person = null;
    // What we know of the session: the page that its link leads to, the site's opaque id for its person, and a
    // version that changes with each renewal.
    session = null;
    // The SignOut, in the state SIGNING_OUT.
    signingOut = null;

    // The AbortController of the round that is under way.
    round = null;
    wantsAnotherRound = false;
    timer = undefined;
    clockWatch = undefined;
    backoff = new Backoff();
    helper = null;
    // Settles once no redemption of ours is on its way to the site.
    redemption = Promise.resolve();

    constructor(scriptUrl) {
      // The address under which the site's routes are. It follows the person's tenant to its host.
      this.base = new URL(".", scriptUrl);
      addEventListener("message", (event) => {
        const mount = this.mounts.find(({ frame }) => isFrom(event, frame, this.base.origin));
        if (mount && event.data) mount.onMessage(event.data);
      });
      addEventListener("online", () => this.onOnline());
      document.addEventListener("visibilitychange", () => {
        if (!document.hidden) this.advance();
      });
    }

    // What the partner's page and the person ask for

    mount(element, givenOptions) {
      const options = readOptions(element, givenOptions);
      const isSamePerson = this.person !== null && [undefined, this.person.user].includes(options.user);
      if (!isSamePerson) this.changePerson(options.user);
      if (options.user === this.person.user) this.person.lastFetchHandoffUrl = options.fetchHandoffUrl;
      const mount = new Mount(this, this.person, options);
      element.append(mount.frame);
      this.mounts.push(mount);
      this.watchClock();
      this.join(mount, isSamePerson);
      return {
        navigate: (path) => this.navigate(mount, path),
        signOut: () => this.signOut(),
        destroy: () => this.destroy(mount),
      };
    }

    changePerson(user) {
      const earlier = this.person;
      this.person = new Person(user);
      // If the earlier mounts named no user, they may well be for the same one. The new mount's handoff will show that.
      if (earlier?.user === undefined) return;
      // What the earlier person has looked for is no business of the next.
      for (const mount of this.mounts) mount.path = mount.options.path;
      this.beginSignOut(earlier.who);
    }

    join(mount, isSamePerson) {
      const namesUser = mount.options.user !== undefined;
      // Another tab may have put someone else's session in the place of this person's.
      const isTheirSession = this.person.who !== undefined && this.session?.who === this.person.who;
      if (this.state === State.SIGNING_OUT) {
        this.backoff.shortenTo(1);
        this.advance();
      } else if (!isSamePerson) {
        this.signInAfresh();
      } else if (this.state === State.ACTIVE && (isTheirSession || !namesUser)) {
        mount.land(this.session);
        mount.emit({ type: "ready" });
      } else if (this.state === State.ASKING) {
        mount.showPage(this.session.landing);
      } else if (this.state === State.IDLE && isTheirSession && namesUser) {
        this.begin(State.RESUMING);
      } else if (![State.RESUMING, State.SIGNING_IN].includes(this.state)) {
        this.signInAfresh();
      }
    }

    signInAfresh() {
      this.session = null;
      this.begin(State.SIGNING_IN);
    }

    navigate(mount, path) {
      checkPath(path);
      mount.path = path;
      if (this.state === State.ACTIVE) mount.land(this.session);
      else if (mount.showing === Showing.NOTICE) mount.showNotice(mount.notice);
    }

    destroy(mount) {
      if (mount.isDestroyed) return;
      mount.isDestroyed = true;
      mount.frame.remove();
      this.mounts = this.mounts.filter((other) => other !== mount);
      this.watchClock();
      if (this.mounts.length > 0) return;
      // Without a `user`, we could not tell whether the next mount is for the same person.
      if (this.person?.user === undefined) this.person = null;
      if (this.state === State.SIGNING_OUT) return;
      this.begin(State.IDLE);
      this.dropHelper();
    }

    signOut() {
      return new Promise((resolve, reject) => {
        const who = this.session?.who ?? this.person?.who;
        this.person = null;
        this.beginSignOut(who);
        for (const mount of this.mounts) this.signingOut.mountsToTell.add(mount);
        this.signingOut.callers.push({ resolve, reject });
        // A handler of `error` may call us after each failure, which must not become a tight loop.
        this.backoff.shortenTo(1);
        this.advance();
      });
    }

    /** Blank the mounts, and enter the state SIGNING_OUT unless we are in it. */
    beginSignOut(who) {
      if (this.state === State.SIGNING_OUT) return;
      this.session = null;
      this.signingOut = new SignOut(who);
      for (const mount of this.mounts) mount.blank();
      this.begin(State.SIGNING_OUT);
    }

    /** Start a new handoff, because the person has pressed "Sign in again". */
    restart() {
      if ([State.ENDED, State.ASKING, State.ACTIVE].includes(this.state)) this.signInAfresh();
    }

    /** Open a mount's page in a new tab, where the browser does keep cookies. */
    async openTab(mount) {
      if (this.state !== State.BLOCKED) return;
      // We open the tab before we have the link, because browsers allow that only just after a click.
      const tab = open();
      if (!tab) return;
      tab.opener = null;
      const person = this.person;
      try {
        const link = await this.fetchLink();
        link.hash = mount.path ? new URLSearchParams({ path: mount.path }) : "";
        if (this.person === person) tab.location.replace(link);
        else tab.close();
      } catch (failure) {
        tab.close();
        this.emit({ type: "error", code: failure.code, message: failure.message });
      }
    }

    // Rounds

    /** Give up the round that is under way, and start afresh in this state. */
    begin(state) {
      const round = this.round;
      if (round) {
        // The round must no longer be ours when it hears of the abort, or it would report that as a failure.
        this.round = null;
        round.abort();
        this.dropHelper();
      }
      clearTimeout(this.timer);
      this.backoff.reset();
      this.state = state;
      this.advance();
    }

    /** Run a round now, or as soon as the present one is over. */
    async advance() {
      if ([State.IDLE, State.SIGNED_OUT, State.ENDED, State.BLOCKED].includes(this.state)) return;
      if (!this.isWanted()) return;
      if (this.round) {
        this.wantsAnotherRound = true;
        return;
      }
      const round = new AbortController();
      this.round = round;
      this.wantsAnotherRound = false;
      clearTimeout(this.timer);
      let seconds;
      try {
        seconds = await this.runRound(round.signal);
      } catch (failure) {
        if (this.round === round) seconds = this.onFailure(failure);
      }
      if (this.round !== round) return;
      this.round = null;
      round.abort();
      if (!this.isWanted()) this.dropHelper();
      else this.timer = setTimeout(() => this.advance(), this.wantsAnotherRound ? 0 : seconds * 1000);
    }

    /** Return whether anyone waits for another round. Without a mount or a caller, a sign-out waits for the next one. */
    isWanted() {
      return this.mounts.length > 0 || this.signingOut?.callers.length > 0;
    }

    async runRound(signal) {
      if (this.state === State.ACTIVE) return this.keepAlive(signal);
      if (this.state === State.ASKING) return this.awaitSwitch(signal);
      if (this.backoff.remaining > 0) return this.backoff.remaining;
      if (this.state === State.RESUMING) return this.resume(signal);
      if (this.state === State.SIGNING_OUT) return this.endSession(signal);
      return this.handOver(signal);
    }

    /** Report a round's failure, and return the seconds until the next attempt. */
    onFailure(failure) {
      this.backoff.start(failure.retryAfter);
      this.wantsAnotherRound = false;
      for (const caller of this.signingOut?.callers.splice(0) ?? []) caller.reject(failure);
      // A page that is on show stays, with whatever has been typed into it. Nor do we load ours from a site that is down.
      if (this.state === State.SIGNING_IN && this.helper && navigator.onLine) {
        for (const mount of this.mounts) mount.showNotice({ state: "error", request: failure.requestId });
      }
      this.emit({ type: "error", code: failure.code ?? "unreachable", message: failure.message });
      return this.backoff.remaining;
    }

    onOnline() {
      const isWaiting = [State.RESUMING, State.SIGNING_IN, State.SIGNING_OUT].includes(this.state);
      if (isWaiting) {
        // A hidden frame that was loaded offline never answers, so we do not wait for it.
        this.begin(this.state);
      } else {
        this.backoff.reset();
        this.advance();
      }
    }

    /** The browser's clock decides nothing. But if it jumps, as after sleep, that is a reason to ask the site. */
    watchClock() {
      clearInterval(this.clockWatch);
      if (this.mounts.length === 0) return;
      let lastTick = Date.now();
      this.clockWatch = setInterval(() => {
        if (Math.abs(Date.now() - lastTick) > 5000 && !document.hidden) this.advance();
        lastTick = Date.now();
      }, 1000);
    }

    // What a round does in each state

    async resume(signal) {
      const status = await this.ask({ handoff: "status" }, signal);
      // A mount without a path lands on its link's `next`, so it needs a link of its own.
      const havePaths = this.mounts.every((mount) => mount.path);
      if (havePaths && status.who === this.person.who && secondsUntilDue(status) > 0) return this.follow(status);
      this.session = null;
      this.state = State.SIGNING_IN;
      return this.handOver(signal);
    }

    async awaitSwitch(signal) {
      const status = await this.ask({ handoff: "status" }, signal);
      if (status.ended || status.who === this.session.earlierWho) return CHECK_INTERVAL;
      this.person.who = status.who;
      return this.follow(status);
    }

    async keepAlive(signal) {
      const status = await this.ask({ handoff: "status" }, signal);
      if (status.ended) return this.stop(State.ENDED);
      if (secondsUntilDue(status) > 0 || this.backoff.remaining > 0) return this.follow(status);
      return this.handOver(signal);
    }

    async endSession(signal) {
      await within(ANSWER_TIMEOUT, this.redemption, signal);
      const { onlyWho, mountsToTell, callers } = this.signingOut;
      await this.askToSignOut(onlyWho, signal);
      // If signOut() was called meanwhile, anyone's session must end, and we have asked only for one person's.
      if (onlyWho !== this.signingOut.onlyWho) return 0;
      this.signingOut = null;
      this.backoff.reset();
      for (const mount of mountsToTell) mount.tellOfSignOut();
      for (const caller of callers) caller.resolve();
      if (this.mounts.length === 0) {
        this.state = State.IDLE;
      } else if (this.mounts.some((mount) => mount.person === this.person)) {
        this.state = State.SIGNING_IN;
      } else {
        this.state = State.SIGNED_OUT;
        for (const mount of this.mounts) {
          mount.showNotice({ state: "signed-out" });
          mount.tellOfSignOut();
        }
      }
      return 0;
    }

    async askToSignOut(onlyWho, signal) {
      const answer = await this.ask({ handoff: "sign-out", who: onlyWho }, signal);
      // A worker of release 0.2.0 answers any question with the session's status.
      if (!answer.signedOut) throw new Failure("unreachable", "the site did not confirm the sign-out");
    }

    /** Get a link from the partner and redeem it. That starts a session, or renews the present one. */
    async handOver(signal) {
      await within(ANSWER_TIMEOUT, this.redemption, signal);
      const link = await this.fetchLinkForOurHost(signal);
      const answer = await this.redeem(link, signal);
      if ("blocked" in answer) return this.stop(State.BLOCKED, answer.blocked);
      if ("failed" in answer) {
        const hasEnded = this.state === State.ACTIVE && (await this.ask({ handoff: "status" }, signal)).ended;
        if (hasEnded) return this.stop(State.ENDED);
        throw Failure.ofAnswer(answer);
      }
      const status = await this.ask({ handoff: "status" }, signal);
      if (answer.asks) {
        // Once the question is answered, its page leads on to the link's `next`.
        this.state = State.ASKING;
        this.session = { landing: answer.landing, earlierWho: status.who };
        for (const mount of this.mounts) mount.showPage(answer.landing);
        return CHECK_INTERVAL;
      }
      if (status.ended) return this.stop(State.ENDED);
      this.session = { ...this.session, landing: answer.landing };
      this.person.who = status.who;
      // If the renewal has gained no time, the next one is due at once. This keeps that from becoming a loop.
      this.backoff.start();
      return this.follow(status);
    }

    /** Bring the mounts into line with a session that runs, and return the seconds until the next look at it. */
    follow(status) {
      if (secondsUntilDue(status) > 0) this.backoff.reset();
      const earlier = this.session;
      this.session = { landing: earlier.landing, who: status.who, version: status.version };
      if (this.state !== State.ACTIVE || status.who !== earlier.who) {
        this.state = State.ACTIVE;
        for (const mount of this.mounts) mount.land(this.session);
        this.emit({ type: "ready" });
      } else if (status.remaining > 0) {
        // Only our page for a session that ran out listens to this.
        for (const mount of this.mounts) mount.tell({ handoff: "renewed" });
        if (status.version !== earlier.version) this.emit({ type: "renewed" });
      }
      // With this, two tabs of the partner's page seldom renew at the same moment, and the later one finds it done.
      const spread = Math.random() * Math.min(10, status.life / 10);
      return Math.min(CHECK_INTERVAL, Math.max(secondsUntilDue(status) + spread, this.backoff.remaining, 0.25));
    }

    /** Enter the state ENDED or BLOCKED. `restart` is where a blocked frame's new tab begins, if the site has said. */
    stop(state, restart) {
      const type = state === State.BLOCKED ? "blocked" : "expired";
      this.state = state;
      this.session = null;
      for (const mount of this.mounts) {
        const saysSoAlready = state === State.ENDED && mount.showing === Showing.LAST_PAGE;
        if (!saysSoAlready) mount.showNotice({ state: type, restart, mayRestart: true });
      }
      this.emit({ type });
      return 0;
    }

    emit(event) {
      for (const mount of this.mounts) mount.emit({ ...event });
    }

    // Talking to the partner's backend, and to the site

    /** Return a link that is bound to this browser. If it is for another host, we move there and get another. */
    async fetchLinkForOurHost(signal) {
      const link = await this.fetchBoundLink(signal);
      if (link.origin === this.base.origin) return link;
      await this.moveToHost(link, signal);
      const secondLink = await this.fetchBoundLink(signal);
      if (secondLink.origin === this.base.origin) return secondLink;
      throw new Failure("bad_link", "the handoff_uri keeps changing its host");
    }

    async moveToHost(link, signal) {
      const base = new URL(".", link);
      // If we moved to a host that does not answer, we would never ask for another link.
      const probe = new HiddenFrame(new URL("embed", base));
      await probe.ask({ handoff: "status" }, signal).finally(() => probe.remove());
      for (const mount of this.mounts) mount.blank();
      this.state = State.SIGNING_IN;
      this.session = null;
      // The new host's session will not replace this one, as it would on the same host.
      if (this.person.who) await this.askToSignOut(this.person.who, signal);
      this.person.who = undefined;
      this.base = base;
      this.dropHelper();
    }

    async fetchBoundLink(signal) {
      const { challenge } = await this.ask({ handoff: "challenge" }, signal);
      return this.fetchLink(challenge, signal);
    }

    async fetchLink(codeChallenge, signal) {
      const fetchHandoffUrl = this.person.chooseFetchHandoffUrl(this.mounts);
      const given = new Promise((resolve) => resolve(fetchHandoffUrl({ codeChallenge }))).catch((error) => {
        throw new Failure("link_failed", String(error?.message ?? error ?? "fetchHandoffUrl failed"));
      });
      const timedOut = () => new Failure("link_failed", "fetchHandoffUrl timed out");
      return readLink(await within(ANSWER_TIMEOUT, given, signal, timedOut), this.base);
    }

    /**
     * Redeem a link in a hidden frame, and return that frame's answer.
     *
     * Once the code is on its way, the answer may set a session cookie at any moment. If we signed out or in meanwhile,
     * that cookie could undo it. So the redemption outlives an aborted round, and the next round waits for it.
     */
    async redeem(link, signal) {
      const provider = link.searchParams.get("provider");
      if (!provider) throw notAllowed();
      link.hash = "embed";
      const redeemer = new HiddenFrame(link);
      const refusal = this.failIfNotAllowed(provider, signal);
      let answer = null;
      try {
        await within(ANSWER_TIMEOUT, Promise.race([redeemer.loaded, refusal]), signal);
        answer = redeemer.ask({ handoff: "redeem", renews: this.state === State.ACTIVE });
        this.redemption = settledOrAbandoned(answer, signal).then(() => redeemer.remove());
        return await within(ANSWER_TIMEOUT, Promise.race([answer, refusal]), signal);
      } finally {
        if (!answer) redeemer.remove();
      }
    }

    /** Reject if this page may not frame the provider's pages, and otherwise never settle. A refused frame cannot say. */
    failIfNotAllowed(provider, signal) {
      return new Promise((resolve, reject) => {
        const onAnswer = ({ allowed }) => {
          if (allowed === false) reject(notAllowed());
        };
        this.helper?.ask({ handoff: "allowed", provider }, signal).then(onAnswer, () => {});
      });
    }

    /** Put a question to the site, and return its answer. */
    async ask(question, signal) {
      signal.throwIfAborted();
      if (!this.helper?.frame.isConnected) this.helper = new HiddenFrame(new URL("embed", this.base));
      const helper = this.helper;
      let answer;
      try {
        answer = await helper.ask(question, signal);
      } catch (failure) {
        if (this.helper === helper) this.dropHelper();
        throw failure;
      }
      signal.throwIfAborted();
      if ("failed" in answer) throw Failure.ofAnswer(answer);
      return answer;
    }

    dropHelper() {
      this.helper?.remove();
      this.helper = null;
    }
  }

  /** Resolve when a promise settles, or REDEMPTION_GRACE after the signal is aborted. */
  function settledOrAbandoned(promise, signal) {
    return new Promise((resolve) => {
      promise.then(resolve, resolve);
      signal.addEventListener("abort", () => setTimeout(resolve, REDEMPTION_GRACE * 1000));
    });
  }

  /** Return what fetchHandoffUrl gave, as a URL. The error never quotes it, because it may hold a code. */
  function readLink(given, base) {
    const text = typeof given === "string" || given instanceof URL ? String(given).trim() : "";
    const badLink = new Failure("bad_link", "fetchHandoffUrl must give a handoff_uri, and nothing around it");
    // A browser would take any other text, such as JSON with a link in it, for a relative URL.
    if (!/^(https?:\/)?\//i.test(text)) throw badLink;
    let link;
    try {
      link = new URL(text, base);
    } catch {
      throw badLink;
    }
    const isSecure = link.protocol === "https:" || link.protocol === base.protocol;
    if (!isSecure || !link.pathname.endsWith("/session/handoff") || !link.searchParams.get("code")) throw badLink;
    return link;
  }

  function checkPath(path) {
    // Browsers read a backslash as a slash, and skip tabs and line breaks. So we let the browser resolve the path too.
    const probe = "https://site.invalid";
    const isLocal = typeof path === "string" && /^\/(?![/\\])/.test(path) && new URL(path, probe).origin === probe;
    if (!isLocal) throw new TypeError("path must be a local path, such as /reports/");
  }

  /** Return a mount's options with their defaults, or throw a TypeError. */
  function readOptions(element, { fetchHandoffUrl, title = "", path, autoHeight, onEvent, user, allow }) {
    if (!element?.append) throw new TypeError("HandoffEmbed.mount needs an element");
    if (typeof fetchHandoffUrl !== "function") throw new TypeError("fetchHandoffUrl must be a function");
    if (path) checkPath(path);
    // Any two objects would be the same user once they were turned into strings.
    if (!["string", "number"].includes(typeof (user ?? ""))) throw new TypeError("user must be a string");
    const features = allow ?? DEFAULT_FEATURES;
    const isFeature = (feature) => typeof feature === "string" && /^[a-z0-9-]+$/.test(feature);
    if (!Array.isArray(features) || !features.every(isFeature)) {
      throw new TypeError('allow must be a list of features, such as ["fullscreen"]');
    }
    return {
      fetchHandoffUrl,
      title,
      path,
      autoHeight: Boolean(autoHeight),
      onEvent,
      user: user?.toString(),
      allow: [...features],
    };
  }

  // Several sites on one page

  /** Return this script's address. */
  function findScriptUrl() {
    // A module has no currentScript, and import.meta is a syntax error in a classic script. Both are named in a stack.
    const address = document.currentScript?.src || /https?:\/\/\S+?\/embed\.js/.exec(new Error().stack)?.[0];
    if (!address) throw new Error("HandoffEmbed must be loaded from the site's own session/embed.js");
    return new URL(address);
  }

  /** Return the loaded script that the option `site` names. */
  function chooseScript(scripts, site) {
    if (site === undefined || site === null) {
      if (scripts.length > 1) console.warn("HandoffEmbed: several sites' scripts are loaded. Give mount the option site.");
      return scripts[0];
    }
    let named = null;
    try {
      named = new URL(site);
    } catch {
      // It then matches no script.
    }
    const isOrigin = named?.pathname === "/";
    const found = scripts.find(({ url }) => url && url.origin === named?.origin && (isOrigin || url.pathname === named.pathname));
    if (!found) throw new TypeError(`site must be the URL or the origin of a loaded embed.js, and ${site} is neither`);
    return found;
  }

  /**
   * Add this site to the page's list of scripts, and set the global.
   *
   * The sites on one page may run different releases. So each brings its own code, and they share only this list.
   */
  function register(url) {
    const key = Symbol.for("handoff_rp.scripts");
    const earlier = window.HandoffEmbed;
    let scripts = earlier?.[key];
    if (!scripts) {
      // The script of release 0.2.0 keeps no list. If it came first, it stays the one to use without `site`.
      scripts = typeof earlier?.mount === "function" ? [{ url: null, mount: earlier.mount }] : [];
      const mount = (element, options = {}) => chooseScript(scripts, options.site).mount(element, options);
      window.HandoffEmbed = { mount, [key]: scripts };
    }
    const isLoaded = scripts.some((script) => script.url?.origin === url.origin && script.url.pathname === url.pathname);
    if (isLoaded) return;
    const site = new Site(url);
    scripts.push({ url, mount: (element, options) => site.mount(element, options) });
  }

  register(findScriptUrl());
})();
