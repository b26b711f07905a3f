// All that the page asks of the daemon. The browser's clock only times these requests: what time
// it is comes from the daemon, whose clock may stand in the past and run fast.

import { HOUR_S } from "./dom.js";
import { Span } from "./span.js";

const POLL_MS = 2000;
const LOADING_POLL_MS = 400;
const RETRY_MS = 4000;

async function get(path) {
  const response = await fetch(path, { signal: AbortSignal.timeout(8000) });
  if (!response.ok) throw Object.assign(new Error(`HTTP ${response.status}`), { status: response.status });
  return response.json();
}

export const queryOf = (values) => String(new URLSearchParams(Object.entries(values).filter(([, value]) => value != null)));

// Keeps the overview of one span, and the tracks of its files, up to date.
export class Poller {
  overview = null;
  span = null; // That of the overview.
  tracks = new Map();
  loading = true; // The tracks of these files have yet to come.
  expired = 0;
  lost = false;
  #position = 0;
  #wanted = null;
  #answered = null;
  #isAwaited = false;
  #timer = null;

  constructor(onChange) {
    this.onChange = onChange;
    document.addEventListener("visibilitychange", () => document.hidden || this.#poll());
  }

  // Whether the overview is of the view that was last chosen.
  get isCurrent() {
    return this.#answered === this.#wanted;
  }

  follow({ product, until, hours }) {
    const wanted = { product, until, length_s: Math.round(hours * HOUR_S) };
    if (queryOf(wanted) === queryOf(this.#wanted ?? {})) return;
    this.#wanted = wanted;
    this.#poll();
  }

  // One request is out at a time, so that a drag of the slider cannot outrun the daemon.
  async #poll() {
    if (this.#isAwaited) return;
    clearTimeout(this.#timer);
    const asked = this.#wanted;
    this.#isAwaited = true;
    const answer = await get(`page/view?${queryOf({ after: this.#position, ...asked })}`).catch(() => null);
    this.#isAwaited = false;
    this.lost = !answer?.overview;
    const mustReload = !this.lost && this.#take(answer, asked);
    const hurry = !this.lost && this.overview.readable && this.loading;
    const delay = mustReload || asked !== this.#wanted ? 0 : hurry ? LOADING_POLL_MS : POLL_MS;
    this.#timer = setTimeout(() => this.#poll(), delay);
    this.onChange();
  }

  // Gives true if every track must be asked for again.
  #take({ overview, changes }, asked) {
    const before = this.overview;
    [this.overview, this.span, this.#answered] = [overview, new Span(overview, asked), asked];
    const hasOtherFiles = overview.scope !== before?.scope;
    if (hasOtherFiles) [this.loading, this.expired] = [true, 0];
    if (overview.product !== before?.product) this.tracks.clear();
    // A position holds only for the files that it was given for, and while none of them expires.
    // A broker that was away may have come back from a backup.
    const isBack = overview.readable && !before?.readable;
    if (this.#position && (hasOtherFiles || isBack || (changes.expired ?? this.expired) !== this.expired)) {
      this.#position = 0;
      return true;
    }
    if (changes.loading) return false;
    if (!this.#position) this.tracks.clear();
    for (const track of changes.tracks) {
      if (track.points) this.tracks.set(track.arc, track);
      else this.tracks.delete(track.arc);
    }
    [this.#position, this.loading, this.expired] = [changes.position, false, changes.expired ?? this.expired];
    return false;
  }
}

// One thing that is fetched when its address changes, and again once it is old. It has no `value`
// while it is loading or has an `error`.
export class Fetched {
  #path = null;
  #version = null;
  #due = 0;
  #isAwaited = false;
  value = null;
  error = null;

  constructor(onChange, lifetimeMs = () => Infinity) {
    Object.assign(this, { onChange, lifetimeMs });
  }

  // With `keep`, the last address's value stays until the next has come, so it must say what it
  // is of. A new `version` is fetched once no answer is awaited, so that frequent changes cannot
  // starve it.
  want(path, { keep = false, version = null } = {}) {
    const isCurrent = this.#isAwaited || (version === this.#version && performance.now() < this.#due);
    if (path === this.#path && isCurrent) return this;
    if (path !== this.#path) [this.value, this.error] = [path && keep ? this.value : null, null];
    [this.#path, this.#version, this.#isAwaited] = [path, version, true];
    const settle = (value, error) => {
      if (path !== this.#path) return;
      [this.value, this.error, this.#isAwaited] = [value, error, false];
      this.#due = performance.now() + (error ? RETRY_MS : this.lifetimeMs(value));
      this.onChange();
    };
    if (path) get(path).then((value) => settle(value, null), (error) => settle(null, error));
    return this;
  }
}
