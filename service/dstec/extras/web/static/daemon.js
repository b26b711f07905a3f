// All that the page asks of the daemon.

const POLL_MS = 2000;
const LOADING_POLL_MS = 400;
const RETRY_MS = 4000;

export async function get(path) {
  const response = await fetch(path, { signal: AbortSignal.timeout(8000) });
  if (!response.ok) throw Object.assign(new Error(`HTTP ${response.status}`), { status: response.status });
  return response.json();
}

export const queryOf = (values) => new URLSearchParams(Object.entries(values).filter(([, value]) => value != null));

// Keeps the overview and the tracks of one product and day up to date.
export class Poller {
  overview = null;
  tracks = new Map();
  loading = true;
  expired = 0;
  lost = false;
  heardAt = 0; // By the browser's clock, which may differ from the daemon's.
  #position = 0;
  #wanted = null;
  #timer = null;
  #turn = 0;

  constructor(onChange) {
    this.onChange = onChange;
    document.addEventListener("visibilitychange", () => document.hidden || this.#poll());
  }

  follow(product, day) {
    if (this.#wanted?.product === product && this.#wanted.day === day) return;
    [this.#wanted, this.#position, this.loading, this.expired] = [{ product, day }, 0, true, 0];
    this.tracks.clear();
    this.#poll();
  }

  async #poll() {
    clearTimeout(this.#timer);
    const turn = ++this.#turn;
    const answer = await get(`page/view?${queryOf({ after: this.#position, ...this.#wanted })}`).catch(() => null);
    if (turn !== this.#turn) return;
    this.lost = !answer?.overview;
    if (!this.lost) this.#take(answer);
    const hurry = !this.lost && this.overview.readable && !this.#position && this.overview.files;
    this.#timer = setTimeout(() => this.#poll(), hurry ? LOADING_POLL_MS : POLL_MS);
    this.onChange();
  }

  #take({ overview, changes }) {
    const before = this.overview;
    [this.overview, this.heardAt] = [overview, Date.now()];
    // A position holds only for the files that it was given for, and while none of them expires.
    // A broker that was away may have come back from a backup.
    const moved = before && (overview.scope !== before.scope || overview.start < before.start || (overview.readable && !before.readable));
    if (this.#position && (moved || (changes.expired ?? this.expired) !== this.expired)) {
      this.#position = 0;
      return;
    }
    if (changes.loading) return;
    if (!this.#position) this.tracks.clear();
    for (const track of changes.tracks) this.tracks.set(track.arc, track);
    for (const track of this.tracks.values()) {
      if (!track.points || (!overview.day && track.end < overview.start)) this.tracks.delete(track.arc);
    }
    [this.#position, this.loading, this.expired] = [changes.position, false, changes.expired ?? this.expired];
  }
}

// One thing that is fetched when its address changes, and again once it is old.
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

  // With `keep`, the last value stays until the next has come. A new `version` is fetched once
  // no answer is awaited, so that frequent changes cannot starve it.
  want(path, keep = false, version = null) {
    const isCurrent = this.#isAwaited || (version === this.#version && Date.now() < this.#due);
    if (path === this.#path && isCurrent) return this;
    if (path !== this.#path) [this.value, this.error] = [path && keep ? this.value : null, null];
    [this.#path, this.#version, this.#isAwaited] = [path, version, true];
    const settle = (value, error) => {
      if (path !== this.#path) return;
      [this.value, this.error, this.#isAwaited] = [value, error, false];
      this.#due = Date.now() + (error ? RETRY_MS : this.lifetimeMs(value));
      this.onChange();
    };
    if (path) get(path).then((value) => settle(value, null), (error) => settle(null, error));
    return this;
  }
}
