// The state of the ionosphere, and its timeline by zone. Both show the daemon's readings as they are.

import { byId, clamp, counted, duration, fill, html, moment, seconds, times, write } from "./dom.js";

const STEP_S = 1800;
const WINDOW_S = 3 * 3600; // The data behind a reading. One that is older says nothing of the present.
const ZONES = { extratropical: "Outside the tropics", high: "High latitudes", middle: "Middle latitudes", equatorial: "Equatorial" };
const STORM_ZONE = "extratropical";
const LEVELS = ["quiet", "active", "storm"];
const [LOWEST, HIGHEST] = [0.5, 12]; // The activities of an empty bar and of a full one.

const timeOf = (reading) => seconds(reading.time_utc);
const capitalised = (text) => text[0].toUpperCase() + text.slice(1);
const topSites = ({ sites }) =>
  sites.slice(0, 3).sort((one, other) => other.ratio - one.ratio).map(({ name, ratio }) => `${name} (${times(ratio)})`).join(", ");

const knownIn = (readings, zone, span) =>
  readings.filter((each) => each.zone === zone && each.activity !== null && timeOf(each) > span.from && timeOf(each) <= span.until);

// Of the gravest level, the highest.
const peakOf = (readings) =>
  readings.toSorted((one, other) => LEVELS.indexOf(other.level) - LEVELS.indexOf(one.level) || other.activity - one.activity)[0];

// The readings, one for each zone, that stand for a span of history: those at its end, but a
// whole day's peak, since a day of storm may end in a lull.
function readingsFor(span, readings, peak) {
  const last = readings.findLast((each) => timeOf(each) <= span.until && timeOf(each) > span.until - WINDOW_S);
  const chosen = span.isWholeDay ? peak : last;
  return readings.filter((each) => each.time_utc === chosen?.time_utc);
}

function whyNoReading(span, { value, error }) {
  if (!span.isHistory) return "No reading yet. The first level needs over a day of data.";
  return value ? "Too little data in these hours to tell." : error ? "The readings cannot be fetched just now." : "Loading…";
}

// The overview has each zone's newest reading, and `activity` is the Fetched of the others.
// Gives the state in a word or two.
export function drawIonosphere({ ionosphere: newest, simulated }, activity, span, now) {
  const readings = activity.value?.readings ?? [];
  const peak = peakOf(knownIn(readings, STORM_ZONE, span));
  const zones = span.isHistory ? readingsFor(span, readings, peak) : newest;
  const main = zones.find(({ zone }) => zone === STORM_ZONE);
  const level = main?.level ?? "unknown";
  const age = main && now - timeOf(main);
  const isOld = !span.isHistory && age > WINDOW_S;
  const state = isOld && level !== "unknown" ? `Last known: ${level}` : capitalised(level);
  Object.assign(byId("ionosphere").dataset, { level, old: isOld, history: span.isHistory });
  write("ionosphere-title", span.isHistory ? `History · ${span.isWholeDay ? `peak of ${span.day}` : `${span.day} ${span.clock} UTC`}` : simulated ? "Simulated ionosphere" : "Ionosphere");
  write("level", state);
  const [size, where] = !main
    ? [whyNoReading(span, activity)]
    : level === "unknown"
      ? [`Too few passes to judge: ${main.arcs} in three hours. A site counts once it has a day of data behind it.`]
      : [`Irregularity outside the tropics ${span.isHistory || isOld ? "was" : "is"} ${times(main.activity)} the usual.`, level !== "quiet" && topSites(main)];
  const earlier = peak?.level === "storm" && level !== "storm" && `A storm reached ${times(peak.activity)} at ${moment(timeOf(peak))}.`;
  write("level-text", [size, where && `Most over ${where}.`, earlier].filter(Boolean).join(" "));
  write("level-age", main ? `${duration(age)} ago · 3 h of data up to ${moment(timeOf(main))}` : "");
  fill(byId("zones"), Object.keys(ZONES).slice(1).map((zone) => {
    const reading = zones.find((each) => each.zone === zone);
    const isKnown = reading?.activity != null;
    return html(
      "div",
      { "data-level": isKnown ? reading.level : "unknown" },
      html("dt", {}, ZONES[zone]),
      html("dd", {}, isKnown ? `${capitalised(reading.level)} ${times(reading.activity)}` : "Unknown"),
    );
  }));
  return state;
}

export function drawTimeline(readings, span) {
  const rows = Object.entries(ZONES).map(([zone, name]) => {
    const own = knownIn(readings, zone, span);
    const peak = peakOf(own);
    const counts = LEVELS.map((level) => `${counted(own.filter((each) => each.level === level).length, "half hour")} ${level}`);
    return html(
      "div",
      { class: "zone", "data-zone": zone },
      html("span", { class: "name" }, name),
      html("div", { class: "readings", role: "img", "aria-label": counts.join(", ") }, ...own.map((reading) => bar(reading, span))),
      html("span", { class: "peak", "data-level": peak?.level ?? "unknown" }, peak ? `peak ${times(peak.activity)}` : "unknown"),
    );
  });
  write("timeline-span", span.text);
  fill(byId("timeline"), [...rows, html("div", { class: "zone" }, html("span", { class: "name" }), span.axis())]);
}

function bar(reading, span) {
  const time = timeOf(reading);
  const height = clamp(Math.log(reading.activity / LOWEST) / Math.log(HIGHEST / LOWEST), 0.08, 1);
  const summary = `${moment(time)}: ${reading.level}, ${times(reading.activity)} the usual, from ${counted(reading.arcs, "arc")}`;
  return html("span", {
    "data-level": reading.level,
    title: [summary, topSites(reading)].join("\n").trim(),
    style: `${span.stretch(time - STEP_S, time)}; --height: ${(100 * height).toFixed(0)}%`,
  });
}
