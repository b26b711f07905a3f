// The state of the ionosphere, and its timeline by zone. Both show the daemon's readings as they are.

import { HOUR_S, NOT_KNOWN, byId, capitalised, clamp, counted, duration, fill, html, moment, seconds, times, write } from "./dom.js";

const STEP_S = 1800;
const WINDOW_S = 3 * HOUR_S; // The data behind a reading. One that is older says nothing of the present.
const ZONES = { extratropical: "Outside the tropics", high: "High latitudes", middle: "Middle latitudes", equatorial: "Equatorial" };
const HEMISPHERES = { north: "TEC north", south: "TEC south" };
const STORM_ZONE = "extratropical";
const LEVELS = ["quiet", "active", "storm"];
const ACTIVITY_BAR = [0.5, 20]; // The values of an empty bar and of a full one.
const TEC_BAR = [0.25, 2];

const timeOf = (reading) => seconds(reading.time_utc);
const topSites = ({ sites }) =>
  sites.toSorted((one, other) => other.ratio - one.ratio).slice(0, 3).map(({ name, ratio }) => `${name} (${times(ratio)})`).join(", ");

// A row is a zone's activity or a hemisphere's TEC ratio. It has a point for each reading in which
// that is known. Its `extreme` is a zone's peak, of the gravest level, or a hemisphere's lowest.
function rowsOf(readings, depletion) {
  const pointsOf = (zone, field, levelOf) =>
    readings.filter((each) => each.zone === zone && each[field] != null).map((reading) => ({ reading, time: timeOf(reading), value: reading[field], level: levelOf(reading) }));
  const zones = Object.entries(ZONES).map(([key, name]) => {
    const points = pointsOf(key, "activity", ({ level }) => level);
    const [extreme] = points.toSorted((one, other) => LEVELS.indexOf(other.level) - LEVELS.indexOf(one.level) || other.value - one.value);
    return { key, name, points, extreme, extremeName: "peak", bar: ACTIVITY_BAR, format: times };
  });
  const hemispheres = Object.entries(HEMISPHERES).map(([key, name]) => {
    const field = `tec_ratio_${key}`;
    const points = pointsOf(STORM_ZONE, field, (reading) => (reading[field] <= depletion ? "depleted" : "ratio"));
    const [extreme] = points.toSorted((one, other) => one.value - other.value);
    return { key, name, points, extreme, extremeName: "low", bar: TEC_BAR, format: (value) => `${value.toFixed(2)}×` };
  });
  return [...zones, ...hemispheres];
}

const readingsIn = ({ value }, span) => (value?.readings ?? []).filter((each) => timeOf(each) > span.from && timeOf(each) <= span.until);

// Why the readings cannot be shown, as opposed to there being none.
const whyWaiting = ({ known }, { value, error }) => (!known ? NOT_KNOWN : error ? "The readings cannot be fetched just now." : !value && "Loading…");

function figure({ key, name, format }, point, otherwise) {
  const level = point && point.level !== "ratio" ? `${capitalised(point.level)} ` : "";
  const text = point ? level + format(point.value) : otherwise;
  return html("div", { "data-row": key, "data-level": point?.level ?? "unknown" }, html("dt", {}, name), html("dd", {}, text));
}

// The live view has each zone's newest reading, and any other the extremes of its span, as the
// timeline has them. `activity` is the Fetched of the readings. Gives the state in a few words.
export function drawIonosphere({ overview, span, lost }, activity) {
  const { isHistory } = span;
  const inSpan = rowsOf(readingsIn(activity, span), overview.depletion);
  const rows = isHistory ? inSpan : rowsOf(overview.ionosphere, overview.depletion);
  const waiting = (isHistory || !overview.known) && whyWaiting(overview, activity);
  const main = rows[0].extreme;
  const newest = isHistory ? null : overview.ionosphere.find(({ zone }) => zone === STORM_ZONE);
  const isOld = Boolean(newest) && (lost || span.now - timeOf(newest) > WINDOW_S);
  const isLoading = waiting === "Loading…" || (isHistory && !main && overview.activity_pending);
  const otherwise = isLoading ? "Loading…" : waiting ? "Not known" : "Unknown";
  const state = !main ? otherwise : isOld ? `Last known: ${main.level}` : capitalised(main.level);

  Object.assign(byId("ionosphere").dataset, { level: main?.level ?? "unknown", old: isOld, history: isHistory });
  write("ionosphere-title", isHistory ? `History · peak of ${span.isWholeDay ? span.day : span.text}` : overview.simulated ? "Ionosphere, in a replay" : "Ionosphere");
  write("level", state);
  const sentences = [
    main ? sizeOf(main, isHistory || isOld) : !isLoading && (waiting || whyNoLevel(overview, span, newest)),
    ...rows.filter(({ extreme }) => extreme?.level === "depleted").map(({ key, extreme }) =>
      `The ${key} ${isHistory ? "fell to" : isOld ? "had" : "has"} ${Math.round(100 * extreme.value)}% of its usual electron content.`),
    !isHistory && main?.level !== "storm" && inSpan[0].extreme?.level === "storm" && `A storm reached ${times(inSpan[0].extreme.value)} at ${moment(inSpan[0].extreme.time)}.`,
    isHistory && overview.activity_pending && "The daemon is still working out these hours.",
  ];
  write("level-text", sentences.filter(Boolean).join(" "));
  const basis = main?.reading ?? newest;
  const age = newest && !lost ? `${duration(span.now - timeOf(newest))} ago · ` : "";
  write("level-age", basis ? `${age}3 h of data up to ${moment(timeOf(basis))}` : "");
  byId("quiet-meaning").hidden = !rows.some(({ extreme }) => extreme?.level === "quiet");
  fill(byId("zones"), rows.slice(1).map((row) => figure(isHistory && row.key in HEMISPHERES ? { ...row, name: `${row.name}, low` } : row, row.extreme, otherwise)));
  return state.replace(/quiet/i, "No unusual irregularity");
}

function sizeOf({ value, level, reading }, isPast) {
  const sites = level !== "quiet" && topSites(reading);
  return `Irregularity outside the tropics ${isPast ? "was" : "is"} ${times(value)} the usual.${sites ? ` Highest over ${sites}.` : ""}`;
}

function whyNoLevel({ files }, span, newest) {
  if (span.isHistory) return files ? "Too little data in these hours to tell." : "There is no data for these hours.";
  if (!newest) return "No reading yet. The first level needs over a day of data.";
  return `Too few passes to judge: ${newest.arcs} in three hours. A site counts once it has a day of data behind it.`;
}

// The half hour that is written out beneath the timeline: the chosen one, or else the last.
function cursorOf(readings, span, chosen) {
  return chosen > span.from && chosen <= span.until ? chosen : readings.length ? timeOf(readings.at(-1)) : null;
}

export function drawTimeline({ overview, span }, activity, chosen) {
  const readings = readingsIn(activity, span);
  const rows = rowsOf(readings, overview.depletion);
  const [waiting, cursor] = [whyWaiting(overview, activity), cursorOf(readings, span, chosen)];
  const line = (row) => {
    const { key, name, points, extreme, extremeName, format } = row;
    const mark = cursor ? [html("b", { class: "cursor", style: span.stretch(cursor - STEP_S, cursor) })] : [];
    return html(
      "div",
      { class: "zone", "data-row": key },
      html("span", { class: "name" }, name),
      html("div", { class: waiting ? "readings waiting" : "readings" }, ...points.map((point) => bar(row, point, span)), ...mark),
      html("span", { class: "peak", "data-level": extreme?.level ?? "unknown" }, extreme ? `${extremeName} ${format(extreme.value)}` : waiting ? "–" : "unknown"),
    );
  };
  write("timeline-span", span.text);
  fill(byId("timeline"), [...rows.map(line), html("div", { class: "zone" }, html("span", { class: "name" }), span.axis())]);
  byId("timeline").dataset.cursor = cursor ?? "";

  const pointOf = ({ points }) => points.find(({ time }) => time === cursor);
  const main = pointOf(rows[0])?.reading;
  const basis = main ? `, from ${counted(main.arcs, "pass", "passes")}.${main.sites.length ? ` Highest over ${topSites(main)}.` : ""}` : ".";
  byId("reading").setAttribute("aria-live", chosen ? "polite" : "off");
  write("reading-note", waiting || (cursor ? `The 3 h up to ${moment(cursor)}${basis}` : "No reading in these hours."));
  fill(byId("reading-facts"), cursor ? rows.map((row) => figure(row, pointOf(row), "Unknown")) : []);
}

function bar({ bar: [empty, full], format }, { time, value, level }, span) {
  const height = clamp(Math.log(value / empty) / Math.log(full / empty), 0.08, 1);
  return html("span", {
    "data-level": level,
    title: `${moment(time)}: ${format(value)} the usual`,
    style: `${span.stretch(time - STEP_S, time)}; --height: ${(100 * height).toFixed(0)}%`,
  });
}

// A click or the arrow keys choose a half hour. `pick(time)` is given its end.
export function listenToTimeline(poller, pick) {
  const timeline = byId("timeline");
  const pickAt = (time) => {
    const [first, last] = [poller.span.from + STEP_S, poller.span.until].map((each) => STEP_S * Math.floor(each / STEP_S));
    pick(clamp(STEP_S * Math.ceil(time / STEP_S), first, last));
  };
  timeline.addEventListener("click", ({ target, clientX }) => {
    const box = target.closest(".readings")?.getBoundingClientRect();
    if (box) pickAt(poller.span.from + ((poller.span.until - poller.span.from) * (clientX - box.left)) / box.width);
  });
  timeline.addEventListener("keydown", (event) => {
    const by = { ArrowLeft: -STEP_S, ArrowRight: STEP_S, Home: -Infinity, End: Infinity }[event.key];
    if (!by || event.altKey || !timeline.dataset.cursor) return;
    event.preventDefault();
    pickAt(Number(timeline.dataset.cursor) + by);
  });
}
