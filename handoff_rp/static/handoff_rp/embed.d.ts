// The types of session/embed.js. Save this file anywhere that your tsconfig.json includes.

type HandoffEmbedErrorCode =
  /** `fetchHandoffUrl` threw, or did not settle within 30 seconds. */
  | "link_failed"
  /** `fetchHandoffUrl` gave something other than a `handoff_uri`, such as JSON. */
  | "bad_link"
  /** This page, or one that frames it, is not in the provider's `frame_ancestors`. */
  | "not_allowed"
  /** The site did not answer, or answered with a 429 or a 5xx. */
  | "unreachable"
  /** The site refused the link or the person. */
  | "refused";

type HandoffEmbedEvent =
  /** The frames are being loaded for a person: at first, and again if the partner vouches for someone else. */
  | { type: "ready" }
  /** The frame has finished loading a page other than the script's own. That may be an error page. */
  | { type: "loaded" }
  | { type: "renewed" }
  /** The browser keeps no cookie in the frame, which offers a new tab. */
  | { type: "blocked" }
  /** The script tries again by itself. `message` is for developers, and its wording may change. */
  | { type: "error"; code: HandoffEmbedErrorCode; message: string }
  /** The session was ended. This is final until a new `mount`, or until the person presses "Sign in again". */
  | { type: "expired" }
  /** These two need the site's pages to load handoff_rp/frame.js. */
  | { type: "resize"; height: number }
  /** `fullPath` also has the query and the fragment. It is there if the site loads frame.js with `data-full-path`. */
  | { type: "navigate"; path: string; fullPath?: string };

interface HandoffEmbedOptions {
  /** Gives a new `handoff_uri`. There is no `codeChallenge` when it is asked for a new tab. */
  fetchHandoffUrl(request: { codeChallenge?: string }): string | Promise<string>;
  /**
   * Any string by which you know your signed-in person. It never leaves the page. A mount with another value blanks the
   * site's mounts and ends their session. A mount without it joins the present person.
   */
  user?: string;
  /** The URL of the site's embed.js, or its origin. You need it if the page loads the scripts of several sites. */
  site?: string;
  /** The frame's name for screen readers. */
  title?: string;
  /** A local path, with any query, to show in place of the link's `next`. */
  path?: string;
  /** The frame follows the height of its content. */
  autoHeight?: boolean;
  /** The features that the site's pages may use. A list replaces the default, `["fullscreen", "clipboard-write"]`. */
  allow?: readonly string[];
  onEvent?(event: HandoffEmbedEvent): void;
}

declare const HandoffEmbed: {
  mount(
    element: Element,
    options: HandoffEmbedOptions,
  ): {
    /** Shows another page, with no handoff and no entry in the history. It may be called before `ready`. */
    navigate(path: string): void;
    /**
     * Ends the session in all this site's frames on the page, and any handoff under way. It rejects if the site cannot be
     * reached. It works after `destroy` too.
     */
    signOut(): Promise<void>;
    /** Removes the frame. It does not end the session. */
    destroy(): void;
  };
};
