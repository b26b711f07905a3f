// Sites: which there are, which are the most irregular, and one site's history.

import { byId, clock, duration, facts, fill, fixed, html, label, moment, spelt, svg, times, whole, write } from "./dom.js";
import { SCALES } from "./scales.js";

const SAME_SITE_KM = 50;
const RANKED = 6;
const [LEFT, RIGHT, TOP, BOTTOM] = [30, 394, 20, 130];
const scale = SCALES.irregularity;

function isNear(one, other) {
  const east = (((one.lon - other.lon + 540) % 360) - 180) * Math.cos((one.lat * Math.PI) / 180);
  return 111.2 * Math.hypot(one.lat - other.lat, east) <= SAME_SITE_KM;
}

// The sites of the tracks, and the silent ones. Each track takes its site's one label, since the
// positions that are fitted to the arcs of a site with no name scatter.
export function sitesOf(known, tracks, withSilent) {
  const byName = new Map(known.map((site) => [site.name, site]));
  const found = new Set(withSilent ? known.filter((site) => site.silent) : []);
  for (const track of tracks) {
    if (!track.site) continue;
    const named = byName.get(track.site);
    const near = named ?? (track.unnamed && [...byName.values()].find((site) => isNear(site, track)));
    const site = near || { name: track.site, lat: track.lat, lon: track.lon };
    byName.set(site.name, site);
    track.site = site.name;
    found.add(site);
  }
  return [...found].map((site) => ({ ...site, silent: withSilent && site.silent }));
}

// Passes go by their ratio to the usual level. Those that have none yet come after all that do.
const roughestFirst = (one, other) => (other.ratio ?? 0) - (one.ratio ?? 0) || other.irregularity - one.irregularity;

export function drawRanking(tracks, span, selected) {
  const worst = new Map();
  for (const track of tracks.filter((each) => each.irregularity != null).sort(roughestFirst)) {
    const name = track.site ?? track.prn;
    if (worst.size < RANKED && !worst.has(name)) worst.set(name, track);
  }
  const highest = Math.max(2, ...[...worst.values()].map((track) => track.ratio ?? 0));
  const items = [...worst].map(([name, { arc, satellite, end, ratio, irregularity }]) => {
    const age = span.isHistory ? `${duration(span.until - end)} earlier` : `${duration(span.now - end)} ago`;
    const style = ratio ? `width: ${Math.max(8, (100 * ratio) / highest).toFixed(0)}%; background: ${SCALES.ratio.colourOf(ratio)}` : "";
    const parts = [
      html("span", { class: "name" }, name),
      ratio ? html("span", { class: "level", style }) : html("span", {}, "no usual yet"),
      html("b", {}, ratio ? times(ratio) : "–"),
      html("span", { class: "pass" }, `${spelt(satellite)} · ${clock(end)}, ${age} · ${fixed(irregularity, 2)} TECU/min`),
    ];
    return html("li", {}, html("button", { value: arc, "aria-pressed": arc === selected }, ...parts));
  });
  fill(byId("ranking"), items.length ? items : [html("li", { class: "quiet" }, "No arc in view has an irregularity.")]);
}

// `history` is the daemon's answer, as a Fetched. `ratios` holds those of the passes in view, by arc.
export function drawSite(name, site, history, ratios, span, selected) {
  byId("site-panel").hidden = !name;
  if (!name) return;
  const { tracks = [], loading = true, expired = 0 } = history.value ?? {};
  const passes = tracks.filter((pass) => pass.start <= span.until);
  const measured = passes.filter((pass) => pass.irregularity != null).sort((one, other) => one.start - other.start);
  const levels = measured.map((pass) => pass.irregularity).sort((one, other) => one - other);
  // Each satellite has its own usual level. It is that of the chosen pass, or else of the latest.
  const judged = measured.filter((pass) => ratios.has(pass.arc));
  const reference = judged.find((pass) => pass.arc === selected) ?? judged.at(-1);
  const usual = reference ? reference.irregularity / ratios.get(reference.arc) : null;
  const latest = measured.at(-1);

  const degrees = (value, signs) => `${Math.abs(value).toFixed(1)}°${signs[Number(value < 0)]}`;
  const notes = [
    site && `${degrees(site.lat, "NS")} ${degrees(site.lon, "EW")}`,
    site?.silent && `silent since ${moment(site.last_seen)}`,
    !site ? "This site has no pass in view." : history.error ? "Its passes cannot be fetched just now." : loading && "reading earlier days…",
    expired && "some arcs of these days have expired",
  ];
  write("site-title", name);
  write("site-note", notes.filter(Boolean).join(" · "));
  fill(byId("site-facts"), facts([
    ["Passes", whole(passes.length)],
    [reference ? `Usual for ${spelt(reference.satellite)}` : "Usual", reference ? fixed(usual, 2) : "not known yet"],
    ["Latest", fixed(latest?.irregularity, 2) + (ratios.has(latest?.arc) ? ` (${times(ratios.get(latest.arc))} usual)` : "")],
    ["Highest", fixed(levels.at(-1), 2)],
  ]));
  byId("site-plot").toggleAttribute("hidden", !measured.length);
  if (measured.length) fill(byId("site-plot"), chart(measured, levels, usual, span.until, selected));
}

function chart(passes, levels, usual, end, selected) {
  const start = Math.min(passes[0].start, end - 86400);
  const low = Math.floor(Math.log2(Math.min(0.25, Math.max(Math.min(levels[0], usual ?? 1), 0.03))));
  const high = Math.ceil(Math.log2(Math.max(4, levels.at(-1), usual ?? 0)));
  const x = (time) => (LEFT + ((RIGHT - LEFT) * (time - start)) / (end - start)).toFixed(1);
  const y = (level) => +(BOTTOM - ((BOTTOM - TOP) * Math.max(0, Math.log2(level) - low)) / (high - low)).toFixed(1);
  const parts = [label("Irregularity (TECU/min)", 0, 10, "start", "left")];
  for (let power = high; power >= low; power -= Math.ceil((high - low) / 5)) {
    const text = String(+(2 ** power).toPrecision(power < 0 ? 2 : 6));
    parts.push(svg("path", { class: "grid", d: `M${LEFT} ${y(2 ** power)}H${RIGHT}` }), label(text, LEFT - 5, y(2 ** power) + 4, "end"));
  }
  const every = end - start > 2 * 86400 ? 86400 : 6 * 3600;
  for (let time = Math.ceil(start / every) * every; x(time) < RIGHT - 12; time += every) {
    const text = time % 86400 ? clock(time) : new Date(time * 1000).toUTCString().slice(5, 11);
    parts.push(svg("path", { class: "grid", d: `M${x(time)} ${TOP}V${BOTTOM}` }), label(text, x(time), BOTTOM + 15, "middle"));
  }
  for (const { arc, satellite, start: time, irregularity } of passes) {
    const dot = { class: arc === selected ? "pass chosen" : "pass", "data-arc": arc, cx: x(time), cy: y(irregularity), r: arc === selected ? 4 : 2.8, fill: scale.colourOf(irregularity) };
    parts.push(svg("circle", dot, svg("title", {}, `${spelt(satellite)}, ${moment(time)}: ${fixed(irregularity, 2)}`)));
  }
  if (usual !== null) parts.push(svg("path", { class: "usual", d: `M${LEFT} ${y(usual)}H${RIGHT}` }), label("- - usual", RIGHT, 10, "end", "left"));
  return parts;
}
