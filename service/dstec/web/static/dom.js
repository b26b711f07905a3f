// Building elements and wording values. Text is only ever set as text, never as markup.

export const byId = (id) => document.getElementById(id);

function build(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.append(...children);
  return node;
}

export const html = (tag, attributes = {}, ...children) =>
  build(document.createElement(tag), attributes, children);

export const svg = (tag, attributes = {}, ...children) =>
  build(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

// Leaves unchanged content alone, so that focus, selection and scroll survive an update.
export function fill(parent, children) {
  const old = [...parent.children];
  children.forEach((child, index) => {
    if (!old[index]) parent.append(child);
    else if (!old[index].isEqualNode(child)) old[index].replaceWith(child);
  });
  old.slice(children.length).forEach((child) => child.remove());
}

export const facts = (pairs) =>
  pairs.map(([name, value]) => html("div", {}, html("dt", {}, name), html("dd", {}, value)));

export const whole = (number) => number.toLocaleString("en");
export const fixed = (number, digits) => (number == null ? "–" : number.toFixed(digits));
export const seconds = (iso) => Date.parse(iso) / 1000;
export const day = (unix) => new Date(unix * 1000).toISOString().slice(0, 10);
export const clock = (unix) => new Date(unix * 1000).toISOString().slice(11, 16);

export function duration(length) {
  if (length < 120) return `${Math.max(0, Math.round(length))} s`;
  if (length < 7200) return `${Math.round(length / 60)} min`;
  if (length < 172800) return `${(length / 3600).toFixed(1)} h`;
  return `${Math.round(length / 86400)} d`;
}
