// Sites: which there are, which are silent or the most irregular, and one site's history.

import { DAY_S, HOUR_S, byId, clock, dayAndMonth, duration, facts, fill, fixed, html, label, moment, spelt, svg, times, whole, write } from "./dom.js";
import { SCALES, themeValue } from "./scales.js";

const SAME_SITE_KM = 50;
const RANKED = 6;
const [LEFT, RIGHT, TOP, BOTTOM] = [38, 394, 20, 130];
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

export function drawRanking(tracks, span, selected, waiting) {
  const worst = new Map();
  for (const track of tracks.filter((each) => each.irregularity != null).sort(roughestFirst)) {
    const name = track.site ?? track.prn;
    if (worst.size < RANKED && !worst.has(name)) worst.set(name, track);
  }
  const highest = Math.max(2, ...[...worst.values()].map((track) => track.ratio ?? 0));
  const items = [...worst].map(([name, { arc, satellite, end, ratio, irregularity }]) => {
    const when = span.isHistory ? `${span.when(end)} UTC` : `${clock(end)}, ${duration(span.now - end)} ago`;
    const style = ratio ? `width: ${Math.max(8, (100 * ratio) / highest).toFixed(0)}%; background: ${SCALES.ratio.colourOf(ratio)}` : "";
    const parts = [
      html("span", { class: "name" }, name),
      ratio ? html("span", { class: "level", style }) : html("span", {}, "no usual yet"),
      html("b", {}, ratio ? times(ratio) : "–"),
      html("span", { class: "pass" }, `${spelt(satellite)} · ${when} · ${fixed(irregularity, 2)} TECU/min`),
    ];
    return html("li", {}, html("button", { value: arc, "aria-pressed": arc === selected }, ...parts));
  });
  fill(byId("ranking"), items.length && !waiting ? items : [html("li", { class: "quiet" }, waiting || "No arc in view has an irregularity.")]);
}

// A beacon's silence is news of the present, whichever hours are in view.
export function drawSilentBeacons({ sites }) {
  const silent = sites.filter((site) => site.silent).sort((one, other) => other.last_seen - one.last_seen);
  byId("silent-panel").hidden = !silent.length;
  write("silent-count", `${silent.length} now`);
  fill(byId("silent"), silent.map(({ name, last_seen }) => html("li", {}, html("button", { value: name }, name), html("small", {}, `last seen ${moment(last_seen)}`))));
}

// `waiting` says why the passes are not all there, if they are not.
export function drawSite({ name, site, passes, selected, waiting, expired }, span) {
  byId("site-panel").hidden = !name;
  if (!name) return;
  const degrees = (value, signs) => `${Math.abs(value).toFixed(1)}°${signs[Number(value < 0)]}`;
  const notes = [
    site && `${degrees(site.lat, "NS")} ${degrees(site.lon, "EW")}`,
    site?.silent && `silent since ${moment(site.last_seen)}`,
    waiting || (site ? `five days up to ${span.day} ${span.clock} UTC` : "This site has no pass in view."),
    expired && "some arcs of these days have expired",
  ];
  write("site-title", name);
  write("site-note", notes.filter(Boolean).join(" · "));

  // Each pass has a usual level of its own, which goes by its satellite and its time.
  const measured = passes.filter((pass) => pass.irregularity != null);
  const chosen = passes.find((pass) => pass.arc === selected?.arc);
  const levelOf = (pass) => fixed(pass?.irregularity, 2) + (pass?.ratio ? ` (${times(pass.ratio)} usual)` : "");
  fill(byId("site-facts"), waiting ? [] : facts([
    ["Passes", whole(passes.length)],
    ["Latest", levelOf(measured.at(-1))],
    ["Highest", levelOf(measured.toSorted((one, other) => other.irregularity - one.irregularity)[0])],
    ...(chosen ? [["Usual for the chosen pass", chosen.usual ? fixed(chosen.usual, 2) : "not known"]] : []),
  ]));
  byId("site-plot").toggleAttribute("hidden", !passes.length && !waiting);
  fill(byId("site-plot"), passes.length && !waiting ? chart(passes, span, chosen) : []);
}

function chart(passes, span, chosen) {
  const [start, end] = [Math.min(passes[0].start, span.until - DAY_S), span.until];
  const levels = passes.flatMap(({ irregularity, usual }) => [irregularity, usual]).filter(Boolean);
  const low = Math.floor(Math.log2(Math.max(0.03, Math.min(0.25, ...levels))));
  const high = Math.ceil(Math.log2(Math.max(4, ...levels)));
  const x = (time) => +(LEFT + ((RIGHT - LEFT) * (time - start)) / (end - start)).toFixed(1);
  const y = (level) => +(BOTTOM - ((BOTTOM - TOP) * Math.max(0, Math.log2(level) - low)) / (high - low)).toFixed(1);
  const parts = [
    label("Irregularity (TECU/min)", 0, 10, "start", "left"),
    label("– usual", RIGHT, 10, "end"),
    svg("path", { class: "in-view", d: `M${x(span.from)} ${TOP}H${RIGHT}V${BOTTOM}H${x(span.from)}z` }),
  ];
  for (let power = high; power >= low; power -= Math.ceil((high - low) / 5)) {
    const text = String(+(2 ** power).toPrecision(power < 0 ? 2 : 6));
    parts.push(svg("path", { class: "grid", d: `M${LEFT} ${y(2 ** power)}H${RIGHT}` }), label(text, LEFT - 5, y(2 ** power) + 4, "end"));
  }
  const every = end - start > 2 * DAY_S ? DAY_S : 6 * HOUR_S;
  for (let time = Math.ceil(start / every) * every; x(time) < RIGHT - 12; time += every) {
    const text = time % DAY_S ? clock(time) : dayAndMonth(time);
    parts.push(svg("path", { class: "grid", d: `M${x(time)} ${TOP}V${BOTTOM}` }), label(text, x(time), BOTTOM + 15, "middle"));
  }
  for (const pass of passes.filter(({ usual }) => usual)) {
    const stem = pass === chosen ? `m-2 0V${y(pass.irregularity)}` : "";
    parts.push(svg("path", { class: pass === chosen ? "usual chosen" : "usual", d: `M${x(pass.start) - 2} ${y(pass.usual)}h4${stem}` }));
  }
  // A pass that is too short to have an irregularity lies on the axis, in grey.
  for (const pass of passes) {
    const { arc, satellite, start: time, irregularity, ratio } = pass;
    const colour = irregularity == null ? themeValue("no-value") : scale.colourOf(irregularity);
    const dot = { class: pass === chosen ? "pass chosen" : "pass", "data-arc": arc, cx: x(time), cy: y(irregularity ?? 0), r: pass === chosen ? 4 : 2.8, fill: colour };
    parts.push(svg("circle", dot, svg("title", {}, `${spelt(satellite)}, ${moment(time)}: ${fixed(irregularity, 2)}${ratio ? `, ${times(ratio)} the usual` : ""}`)));
  }
  return parts;
}
