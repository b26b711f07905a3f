// Building elements and wording values. Text is only ever set as text, never as markup.

export const HOUR_S = 3600;
export const DAY_S = 24 * HOUR_S;
export const NOT_KNOWN = "Not known: the daemon has not read the stream yet.";

export const byId = (id) => document.getElementById(id);

// The page's security policy refuses a style attribute, but not the style property.
function setAttribute(node, name, value) {
  if (name === "style") node.style.cssText = value;
  else node.setAttribute(name, value);
}

function build(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) setAttribute(node, name, value);
  node.append(...children);
  return node;
}

export const html = (tag, attributes = {}, ...children) =>
  build(document.createElement(tag), attributes, children);

export const svg = (tag, attributes = {}, ...children) =>
  build(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

// Changes what is there in place, so that focus, selection and scroll survive an update.
export function fill(parent, children) {
  const old = [...parent.childNodes];
  children.forEach((child, index) => {
    if (!old[index]) parent.append(child);
    else if (old[index].nodeName !== child.nodeName) old[index].replaceWith(child);
    else if (!old[index].isEqualNode(child)) update(old[index], child);
  });
  old.slice(children.length).forEach((child) => child.remove());
}

function update(node, model) {
  if (node.nodeType === Node.TEXT_NODE) return void (node.data = model.data);
  for (const name of node.getAttributeNames()) if (!model.hasAttribute(name)) node.removeAttribute(name);
  for (const { name, value } of model.attributes) setAttribute(node, name, value);
  fill(node, [...model.childNodes]);
}

// A live region is read out whenever it is written to, so unchanged text is left alone.
export function write(id, text) {
  if (byId(id).textContent !== text) byId(id).textContent = text;
}

// Shows the element only while it has something to say.
export function say(id, text) {
  write(id, text || "");
  byId(id).hidden = !text;
}

// Wraps a function that draws. If it hides the control that has the focus, that control's panel
// takes the focus, so that a keyboard does not start again from the top of the page.
export const keepingFocus = (draw) => () => {
  const focused = document.activeElement;
  const panel = focused?.closest("section, header");
  draw();
  if (panel && !focused.checkVisibility()) panel.focus({ preventScroll: true });
};

// Scrolls to a panel that has opened mostly off the screen, as it does on a phone.
export function reveal(id) {
  const { top, bottom } = byId(id).getBoundingClientRect();
  if (top < 0 || (top + bottom) / 2 > innerHeight) byId(id).scrollIntoView({ block: "nearest" });
}

export const label = (text, x, y, anchor, kind = "") =>
  svg("text", { x, y, "text-anchor": anchor, class: kind }, text);

export const facts = (pairs) =>
  pairs.map(([name, value]) => html("div", {}, html("dt", {}, name), html("dd", {}, value)));

export const whole = (number) => number.toLocaleString("en");
export const fixed = (number, digits) => (number == null ? "–" : number.toFixed(digits));
export const times = (ratio) => `${ratio.toFixed(ratio < 20 ? 1 : 0)}×`;
export const seconds = (iso) => Date.parse(iso) / 1000;
export const day = (unix) => new Date(unix * 1000).toISOString().slice(0, 10);
export const clock = (unix) => new Date(unix * 1000).toISOString().slice(11, 16);
export const moment = (unix) => `${day(unix)} ${clock(unix)} UTC`;
export const minute = (unix) => `${day(unix)}T${clock(unix)}Z`;
export const dayAndMonth = (unix) => new Date(unix * 1000).toUTCString().slice(5, 11);
export const isDay = (text) => text >= "1980" && text < "2201" && day(seconds(text) || 0) === text;
export const capitalised = (text) => text[0].toUpperCase() + text.slice(1);
export const counted = (count, noun, plural = `${noun}s`) => `${whole(count)} ${count === 1 ? noun : plural}`;
export const clamp = (value, low, high) => Math.min(high, Math.max(low, value));

// The daemon's table of names, by code. A satellite that it lacks goes by its code.
export const satelliteNames = new Map();
export const spelt = (satellite) => satelliteNames.get(satellite) ?? satellite;

// A sentence of the daemon's, with its satellites spelt out. A code stays where it is part of a
// file's name, a path or a command.
export const withNames = (text) => text.replace(/(?<![\w/.=-]|--\w+ |dstec silence \w+ )[A-Z][A-Z0-9]{2}(?![\w/-]|\.\w)/g, spelt);

export function duration(length) {
  if (length < 120) return `${Math.max(0, Math.round(length))} s`;
  if (length < 7200) return `${Math.round(length / 60)} min`;
  if (length < 2 * DAY_S) return `${+(length / HOUR_S).toFixed(1)} h`;
  if (length < 730 * DAY_S) return `${Math.round(length / DAY_S)} days`;
  return `${(length / 365.25 / DAY_S).toFixed(1)} years`;
}
