// The view, which lives in the address so that it can be bookmarked, shared and gone back to.

const matching = (pattern) => (text) => (pattern.test(text) ? text : null);
const number = (text) => (Number.isFinite(parseFloat(text)) ? parseFloat(text) : null);
const isDay = (text) => new Date(Date.parse(text) || 0).toISOString().slice(0, 10) === text;

// Each choice's default, and how it is read. What cannot be read falls back to the default.
const CHOICES = {
  product: [null, matching(/^(NRT|FIN)$/)],
  day: [null, (text) => (isDay(text) && text >= "1980" && text < "2201" ? text : null)],
  hours: ["24", matching(/^(1|6|24)$/)],
  until: [null, (text) => (/^\d{4}-\d\d-\d\dT\d\d:\d\dZ$/.test(text) && Date.parse(text) ? text : null)],
  colour: [null, matching(/^(ratio|irregularity|dstec|roti)$/)],
  projection: ["world", matching(/^(world|poles)$/)],
  map: [null, String],
  satellite: [null, matching(/^[A-Z0-9]{3}$/)],
  site: [null, String],
  arc: [null, String],
  zoom: [1, number],
  lon: [0, number],
  lat: [0, (text) => (Math.abs(number(text)) <= 90 ? number(text) : null)],
};

export function readView() {
  const query = new URLSearchParams(location.search);
  return Object.fromEntries(
    Object.entries(CHOICES).map(([name, [usual, read]]) => [
      name,
      (query.get(name) ? read(query.get(name)) : null) ?? usual,
    ]),
  );
}

let pending = null;

// Only a step is kept in the browser's history. The rest waits a moment, as browsers limit how
// often an address may change.
export function writeView(view, isStep) {
  const chosen = Object.entries(view).filter(([name, value]) => value !== CHOICES[name][0]);
  const query = String(new URLSearchParams(chosen)).replaceAll("%3A", ":");
  const address = query ? `?${query}` : location.pathname;
  clearTimeout(pending);
  if (isStep) history.pushState(null, "", address);
  else pending = setTimeout(() => history.replaceState(null, "", address), 150);
}

addEventListener("popstate", () => clearTimeout(pending));
