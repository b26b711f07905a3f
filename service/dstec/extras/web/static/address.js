// The view, which is all that the user has chosen, and its place in the address and the history.
//
// A view's time is `hours` up to `until`, in Unix seconds. With no `until` it follows the newest
// data. Each entry of the browser's history keeps the view as it was chosen, so that Back and a
// reload go on following. The address has what is on screen, so that a copy of it shows the same.

import { DAY_S, HOUR_S, isDay, minute, seconds } from "./dom.js";

const WRITE_DELAY_MS = 150; // Browsers limit how often an address may change.

const matching = (pattern) => (text) => (pattern.test(text) ? text : null);
const between = (low, high) => (text) => (parseFloat(text) >= low && parseFloat(text) <= high ? parseFloat(text) : null);
const time = (text) => (/^.{10}T\d\d:\d\dZ$/.test(text) && isDay(text.slice(0, 10)) && seconds(text)) || null;

// Each choice's default, how it is read, and how it is written. What cannot be read is the default.
const CHOICES = {
  product: [null, matching(/^(NRT|FIN)$/)],
  from: [null, time, minute], // Only in the address, where it stands for `hours`.
  until: [null, time, minute],
  hours: [24, between(0.1, 24)],
  copied: [null, matching(/^live$/)], // The address was made by a view that followed the newest data.
  colour: [null, matching(/^(ratio|irregularity|dstec|roti)$/)],
  projection: ["world", matching(/^(world|poles|north|south)$/)],
  map: [null, String],
  satellite: [null, matching(/^[A-Z0-9]{3}$/)],
  site: [null, String],
  arc: [null, String],
  reading: [null, time, minute],
  zoom: [1, between(1, Infinity)],
  lon: [0, between(-360, 360)],
  lat: [0, between(-90, 90)],
};

export const LIVE = { product: null, until: null, hours: 24, copied: null, satellite: null, site: null, arc: null, reading: null, zoom: 1, lon: 0, lat: 0 };

export function readView() {
  if (history.state?.view) return history.state.view;
  const query = new URLSearchParams(location.search);
  const entries = Object.entries(CHOICES).map(([name, [usual, read]]) => [name, (query.get(name) ? read(query.get(name)) : null) ?? usual]);
  const view = Object.fromEntries(entries);
  // `day` is short for the midnight that ends it.
  if (isDay(query.get("day"))) view.until ??= seconds(query.get("day")) + DAY_S;
  const length = view.from && view.until - view.from;
  return { ...view, from: null, hours: length > 0 && length <= DAY_S ? length / HOUR_S : view.hours };
}

function addressOf(view) {
  const chosen = Object.entries(CHOICES)
    .filter(([name, [usual]]) => view[name] !== usual)
    .map(([name, [, , written = String]]) => [name, written(view[name])]);
  return chosen.length ? `?${String(new URLSearchParams(chosen)).replaceAll("%3A", ":")}` : location.pathname;
}

let pending = null;
let lastGesture = null;

function flush() {
  if (pending) history.replaceState(...pending);
  pending = null;
}

// Makes a step that Back undoes. The changes of one `gesture`, such as a drag, make one step.
export function step(view, gesture = null) {
  if (!gesture || gesture !== lastGesture) {
    flush();
    history.pushState({ view }, "", addressOf(view));
  }
  lastGesture = gesture;
}

export const endGesture = () => (lastGesture = null);

// `shown` is the view with its span and its pass filled in. While the daemon has yet to say what
// those are, it is the view itself.
export function writeAddress(view, shown) {
  const entry = [{ view }, "", addressOf(shown)];
  const isWritten = new URL(entry[2], location).href === location.href && JSON.stringify(history.state) === JSON.stringify(entry[0]);
  if (!pending && !isWritten) setTimeout(flush, WRITE_DELAY_MS);
  pending = isWritten ? null : entry;
}

addEventListener("popstate", () => (pending = lastGesture = null));
