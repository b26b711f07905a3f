// One arc: dSTEC as a line over its elevation, and its irregularity as bars beneath.

import { byId, clock, facts, fill, fixed, label, moment, seconds, spelt, svg, times, whole, write } from "./dom.js";
import { SCALES } from "./scales.js";

const [LEFT, RIGHT, TOP, BOTTOM] = [38, 372, 22, 138];
const [BARS_TOP, BARS_BOTTOM] = [162, 194];
const GAP_S = 15;

function roundStep(span, count) {
  const power = 10 ** Math.floor(Math.log10(span / count));
  return [1, 2, 5, 10].map((each) => each * power).find((step) => span / step <= count);
}

export function clearArc(note) {
  write("arc-title", "Arc");
  write("arc-note", note);
  delete byId("plot").dataset.arc;
  fill(byId("plot"), []);
  fill(byId("arc-facts"), []);
}

export function drawArc(arc, { site, ratio, start: first, end: last }, span) {
  const { dstec, elevation, flags, irregularity = [] } = arc.series;
  // A row from the future would stretch the time axis.
  const offset = arc.series.offset.filter((_, row) => !flags[row].includes("future_epoch"));
  const start = seconds(arc.start);
  // The range leaves out rows beyond a jump, which can be a million TECU away.
  const [least, most] = [arc.dstec_min ?? 0, arc.dstec_max ?? 0];
  const step = roundStep(Math.max(most - least, 1), 4);
  const low = Math.floor(least / step) * step;
  const high = Math.max(Math.ceil(most / step) * step, low + step);
  const length = Math.max(offset.at(-1), 1);
  const x = (time) => (LEFT + ((RIGHT - LEFT) * time) / length).toFixed(1);
  const y = (share) => (BOTTOM - (BOTTOM - TOP) * Math.min(1, Math.max(0, share))).toFixed(1);
  const level = (value) => y((value - low) / (high - low));

  const parts = [
    label("dSTEC (TECU)", 0, 10, "start", "left"),
    label("Elevation", 400, 10, "end", "right"),
    ...[0, 45, 90].map((angle) => label(`${angle}°`, RIGHT + 5, +y(angle / 90) + 4, "start")),
  ];
  for (let tick = 0; tick <= Math.round((high - low) / step); tick++) {
    const value = low + tick * step;
    parts.push(
      svg("path", { class: "grid", d: `M${LEFT} ${level(value)}H${RIGHT}` }),
      label(String(+value.toPrecision(4)), LEFT - 6, +level(value) + 4, "end"),
    );
  }
  const every = 60 * Math.ceil(length / 300);
  for (let time = Math.ceil(start / every) * every; time <= start + length; time += every) {
    parts.push(label(clock(time), x(time - start), BARS_BOTTOM + 16, "middle"));
  }
  const heights = offset.map((time, row) => `L${x(time)} ${y(elevation[row] / 90)}`).join("");
  parts.push(svg("path", { class: "elevation", d: `M${LEFT} ${BOTTOM}${heights}V${BOTTOM}z` }));
  let [line, previous] = ["", null];
  offset.forEach((time, row) => {
    const shown = dstec[row] >= low && dstec[row] <= high;
    const joined = previous !== null && time - previous <= GAP_S && !flags[row].includes("stec_jump");
    if (shown) line += `${joined ? "L" : "M"}${x(time)} ${level(dstec[row])}${joined ? "" : "h0"}`;
    previous = shown ? time : null;
  });
  parts.push(svg("path", { class: "dstec", d: line }));
  flags.slice(0, offset.length).forEach((each, row) => {
    const dot = { class: "flagged", cx: x(offset[row]), cy: level(dstec[row]), r: 3 };
    if (each.length) parts.push(svg("circle", dot, svg("title", {}, each.join(", "))));
  });

  parts.push(...bars(offset, irregularity, x));

  write("arc-title", `${spelt(arc.satellite)} over ${site ?? "a beacon not located"}`);
  write("arc-note", `${moment(start)} · ${arc.product} · ${arc.prn} · revision ${arc.revision}${span.overlaps(first, last) ? "" : " · outside the hours in view"}`);
  byId("plot").dataset.arc = arc.arc;
  fill(byId("plot"), parts);
  fill(byId("arc-facts"), facts([
    ["Irregularity", fixed(arc.irregularity, 2) + (ratio ? ` (${times(ratio)} usual)` : "")],
    ["ROTI", fixed(arc.roti, 2)],
    ["Mean ROT", fixed(arc.rot_mean, 2)],
    ["Records", whole(arc.count)],
    ["Flags", arc.flags.join(", ") || "none"],
  ]));
}

function bars(offset, irregularity, x) {
  const most = Math.ceil(Math.max(1, ...irregularity));
  const width = Math.min(6, (0.8 * (RIGHT - LEFT)) / offset.length).toFixed(1);
  const measured = [...offset.keys()].filter((row) => irregularity[row] != null);
  return [
    label(measured.length ? "Irregularity (TECU/min)" : "This arc has no irregularity", LEFT, BARS_TOP - 5, "start", "left"),
    label(String(most), LEFT - 6, BARS_TOP + 6, "end"),
    label("0", LEFT - 6, BARS_BOTTOM + 3, "end"),
    svg("path", { class: "grid", d: `M${LEFT} ${BARS_BOTTOM}H${RIGHT}` }),
    ...measured.map((row) =>
      svg("path", {
        d: `M${x(offset[row])} ${BARS_BOTTOM}v${(((BARS_TOP - BARS_BOTTOM) * irregularity[row]) / most).toFixed(1)}`,
        stroke: SCALES.irregularity.colourOf(irregularity[row]),
        "stroke-width": width,
      }),
    ),
  ];
}
