// The lists and tables: alerts, silences, sources, withheld files, the broker, validation and map scores.

import { NOT_KNOWN, byId, capitalised, clock, counted, day, duration, fill, fixed, html, moment, seconds, spelt, svg, whole, withNames, write } from "./dom.js";

const TONES = { critical: "bad", warning: "warn" };
const NEWS_TONES = { critical: "storm" }; // News never has the colours of a fault.
const [TREND_WIDTH, TREND_HEIGHT] = [120, 24];

const row = (tag, cells, attributes = {}) =>
  html("tr", attributes, ...cells.map((cell) => html(tag, {}, cell)));

const item = (attributes, name, note, ...lines) =>
  html("li", attributes, html("b", {}, name), html("small", {}, note), ...lines.filter(Boolean).map((line) => html("p", {}, line)));

const remark = (text) => html("li", { class: "quiet" }, text);
const more = (count, shown) => (count > shown ? [remark(`${whole(count - shown)} not shown here: see dstec status.`)] : []);

// Kinds and keys are made for programs, as in beacon_silent.Marion_Island.
const inWords = (name) => spelt(name).replaceAll("_", " ");

export function drawAlerts({ known, firing, firing_count, resolved, silences, news_kinds, silent_count, now }, span) {
  // The latest view hides nothing that is wrong now. History has the alerts that are about its hours.
  const isInView = ({ state, start, end, time_utc }) =>
    span.isHistory
      ? span.overlaps(seconds(start), end ? seconds(end) : state === "firing" ? Infinity : seconds(time_utc))
      : state === "firing" || seconds(time_utc) >= span.from;
  const shown = firing.filter(isInView);
  const ended = resolved.filter((alert) => alert.kind !== "beacon_silent" && isInView(alert));
  const alertItem = (alert) => {
    const time = seconds(alert.time_utc);
    const when = day(time) === day(now) ? `${clock(time)} UTC` : moment(time);
    const silenced = silences.some(({ kind, key }) => kind === alert.kind && (!key || key === alert.key));
    const notes = [
      `${alert.expired ? "expired" : alert.state} ${when}`,
      alert.archival && (alert.explained_by ? `held back by “${inWords(alert.explained_by.split(".")[0])}”` : "about old data"),
      silenced && alert.state === "firing" && "silenced",
    ];
    const firingTone = (news_kinds.includes(alert.kind) ? NEWS_TONES[alert.severity] : TONES[alert.severity]) ?? "info";
    const tone = alert.state === "firing" ? firingTone : alert.expired ? "quiet" : "good";
    return item({ "data-tone": tone, class: alert.state }, capitalised(inWords(alert.kind)), notes.filter(Boolean).join(", "), withNames(alert.summary));
  };
  const silent = silent_count ? [remark(`${counted(silent_count, "beacon is", "beacons are")} silent now, and listed below.`)] : [];
  const elsewhere = firing.length - shown.length;
  const hidden = [...(elsewhere ? [remark(`${whole(elsewhere)} firing for other hours.`)] : []), ...more(firing_count - silent_count, firing.length)];
  const items = [...shown.map(alertItem), ...hidden, ...silent, ...ended.map(alertItem)];
  const silenceItem = ({ kind, key, until, why }) =>
    item({ "data-tone": "quiet" }, `Silenced: ${inWords(kind)}${key ? `, ${inWords(key)}` : ""}`, `until ${moment(seconds(until))}`, why);
  const counts = [`${firing_count ? whole(firing_count) : "none"} firing now`, silences.length && counted(silences.length, "silence")];
  write("alert-count", known ? counts.filter(Boolean).join(", ") : "");
  fill(byId("silences"), silences.map(silenceItem));
  fill(byId("alerts"), items.length ? items : [remark(known ? "None in these hours." : NOT_KNOWN)]);
}

export function drawSources({ known, sources, file_problems: files, file_problem_count, now }) {
  const ago = (time) => `${duration(now - seconds(time))} ago`;
  const sourceItem = ({ source, failing, last_success, last_error, last_error_time, has_given_files }) => {
    const success = last_success ? `last success ${ago(last_success)}` : "no success yet";
    const error = last_error && html("span", { class: "quiet" }, `Last error${last_error_time ? `, ${ago(last_error_time)}` : ""}: ${last_error}`);
    const empty = known && !has_given_files;
    const tone = failing.length ? "bad" : empty || !last_success ? "quiet" : "good";
    const notes = [failing.length && "failing", empty && "has given no file", success].filter(Boolean);
    return item({ "data-tone": tone }, source, notes.join(", "), ...(failing.length ? failing : [error]));
  };
  const fileItem = ({ file, source, problem, since, cause, cure }) =>
    item({ "data-tone": "warn" }, file, `${problem} since ${moment(seconds(since))}, at ${source}`, `${cause.replace(/\.$/, "")}. ${cure}`);
  fill(byId("sources"), sources.map(sourceItem));
  fill(byId("withheld"), files.length ? [...files.map(fileItem), ...more(file_problem_count, files.length)] : [remark(known ? "No file is withheld." : NOT_KNOWN)]);
}

const size = (bytes) => (bytes < 2 ** 30 ? `${fixed(bytes / 2 ** 20, 1)} MiB` : `${fixed(bytes / 2 ** 30, 1)} GiB`);

// What the broker last said is not repeated while it does not answer.
export function drawBroker({ readable, stream: { bytes, limit_bytes: limit, replicas } }) {
  const fullness = limit ? `${size(bytes)} of ${size(limit)} (${fixed((100 * bytes) / limit, 0)}% full)` : `${size(bytes)}, with no limit`;
  const replicaItem = ({ server, state, lag }) =>
    item({ "data-tone": { current: "good", lagging: "warn" }[state] ?? "bad" }, server, state === "lagging" ? `lagging by ${counted(lag, "operation")}` : state);
  write("fullness", readable ? `The stream holds ${fullness}.` : "Not known until the broker answers.");
  fill(byId("replicas"), readable && replicas.length > 1 ? replicas.map(replicaItem) : []);
}

// A rejected row has no time, so it is counted only for the whole files.
export function drawValidation({ known, product, files, records, flags, rejections, spoilt_files }, tracks, waiting) {
  const sum = (countOf) => (waiting ? "–" : whole(tracks.reduce((total, track) => total + countOf(track), 0)));
  const names = [...new Set([...Object.keys(flags), ...tracks.flatMap((track) => Object.keys(track.flagged ?? {}))])].sort();
  const flagged = names.map((name) => [`Flagged: ${name}`, sum((track) => track.flagged?.[name] ?? 0), whole(flags[name] ?? 0)]);
  const rejected = Object.entries(rejections).sort().map(([name, count]) => [`Rejected: ${inWords(name)}`, "–", whole(count)]);
  const rows = [
    ["Records", sum((track) => track.count), whole(records)],
    ...(flagged.length ? flagged : [["Flagged", sum(() => 0), "0"]]),
    ...(rejected.length ? rejected : [["Rejected", "–", "0"]]),
  ];
  write("validation-span", known ? `${counted(files, `${product} file`)} in view` : "not known");
  fill(byId("validation"), known ? [row("th", ["Rows", "Arcs in view", "Whole files"]), ...rows.map((cells) => row("td", cells))] : []);
  fill(byId("rejected"), spoilt_files.map(spoiltItem));
}

function spoiltItem({ file, count, lines }) {
  const rest = count > lines.length && `dstec check on the file lists ${lines.length ? "the others" : "them"}.`;
  return item({ "data-tone": "warn" }, file, `${counted(count, "line")} rejected`, ...lines.map(({ line, cause }) => `Line ${line}: ${cause}`), rest);
}

export function drawLeaderboard({ standings, combined }, span) {
  byId("scores-panel").hidden = !standings.length && !combined;
  byId("combined").hidden = !combined;
  const all = standings.flatMap((each) => each.days);
  const rows = standings.map(({ series, fitted_rms, skill, in_sample, weights, days }, rank) => {
    const name = html("span", {}, series, in_sample ? html("small", {}, "in-sample") : "");
    const rms = fitted_rms === null ? "not ranked" : fixed(fitted_rms, 2);
    const thatDay = days.find(([date]) => date === span.day)?.[1];
    return row("td", [name, trend(days, all), fixed(thatDay, 2), fixed(skill, 2), rms], {
      title: Object.entries(weights).map(([input, weight]) => `${input}: weight ${fixed(weight, 2)}`).join("\n"),
      class: !rank && fitted_rms !== null ? "best" : "",
    });
  });
  fill(byId("scores"), [row("th", ["Series", "Skill by day", `On ${span.day.slice(5)}`, "Skill", "Fitted RMS"]), ...rows]);
}

// All series share both axes, so that their lines can be compared.
function trend(days, all) {
  const share = (value, values) => {
    const [low, high] = [Math.min(...values), Math.max(...values)];
    return high > low ? (value - low) / (high - low) : 0.5;
  };
  const [times, skills] = [all.map(([date]) => seconds(date)), all.map(([, skill]) => skill)];
  const points = days.map(([date, skill]) => ({
    cx: (5 + (TREND_WIDTH - 10) * share(seconds(date), times)).toFixed(1),
    cy: (TREND_HEIGHT - 4 - (TREND_HEIGHT - 8) * share(skill, skills)).toFixed(1),
    text: `${date}: ${fixed(skill, 2)}`,
  }));
  const described = points.map(({ text }) => text).join(", ") || "No skill yet";
  return svg(
    "svg",
    { class: "trend", viewBox: `0 0 ${TREND_WIDTH} ${TREND_HEIGHT}`, role: "img", "aria-label": described },
    svg("path", { d: points.map(({ cx, cy }, index) => `${index ? "L" : "M"}${cx} ${cy}`).join("") }),
    ...points.map(({ cx, cy, text }) => svg("circle", { cx, cy, r: 1.8 }, svg("title", {}, text))),
  );
}
