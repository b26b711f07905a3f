// The lists and tables: alerts, silences, sources, withheld files, validation and map scores.

import { byId, clock, counted, day, duration, fill, fixed, html, moment, seconds, svg, whole, write } from "./dom.js";

const TONES = { critical: "bad", warning: "warn", info: "info" };
const [TREND_WIDTH, TREND_HEIGHT] = [120, 24];

const row = (tag, cells, attributes = {}) =>
  html("tr", attributes, ...cells.map((cell) => html(tag, {}, cell)));

const item = (attributes, name, note, ...lines) =>
  html("li", attributes, html("b", {}, name), html("small", {}, note), ...lines.filter(Boolean).map((line) => html("p", {}, line)));

const remark = (text) => html("li", { class: "quiet" }, text);
const more = (count, shown) => (count > shown ? [remark(`${whole(count - shown)} not shown here: see dstec status.`)] : []);

export function drawAlerts({ firing, firing_count, resolved, silences, news_kinds, now }, span) {
  // The latest view hides nothing that is wrong now. History has the alerts that are about its hours.
  const isInView = ({ state, start, end, time_utc }) =>
    span.isHistory
      ? span.overlaps(seconds(start), end ? seconds(end) : state === "firing" ? Infinity : seconds(time_utc))
      : state === "firing" || seconds(time_utc) >= span.from;
  const shown = firing.filter(isInView);
  const alertItem = (alert) => {
    const time = seconds(alert.time_utc);
    const when = day(time) === day(now) ? `${clock(time)} UTC` : moment(time);
    const silenced = silences.some(({ kind, key }) => kind === alert.kind && (!key || key === alert.key));
    const notes = [
      `${alert.expired ? "expired" : alert.state} ${when}`,
      alert.archival && (alert.explained_by ? `held back by ${alert.explained_by}` : "archival"),
      silenced && alert.state === "firing" && "silenced",
    ];
    const firingTone = news_kinds.includes(alert.kind) ? "info" : (TONES[alert.severity] ?? "warn");
    const tone = alert.state === "firing" ? firingTone : alert.expired ? "quiet" : "good";
    return item({ "data-tone": tone, class: alert.state }, alert.kind, notes.filter(Boolean).join(", "), alert.summary);
  };
  const items = [...shown.map(alertItem), ...more(firing_count, shown.length), ...resolved.filter(isInView).map(alertItem)];
  const silenceItem = ({ kind, key, until, why }) =>
    item({ "data-tone": "quiet" }, `Silence: ${kind} ${key ?? ""}`, `until ${moment(seconds(until))}`, why);
  write("alert-count", `${firing_count ? whole(firing_count) : "none"} firing now${silences.length ? `, ${counted(silences.length, "silence")}` : ""}`);
  fill(byId("silences"), silences.map(silenceItem));
  fill(byId("alerts"), items.length ? items : [remark("None in these hours.")]);
}

export function drawSources({ sources, file_problems: files, file_problem_count, now }) {
  const ago = (time) => `${duration(now - seconds(time))} ago`;
  const sourceItem = ({ source, failing, last_success, last_error, last_error_time, has_given_files }) => {
    const success = last_success ? `last success ${ago(last_success)}` : "no success yet";
    const error = last_error && html("span", { class: "quiet" }, `Last error${last_error_time ? `, ${ago(last_error_time)}` : ""}: ${last_error}`);
    const empty = !has_given_files;
    const tone = failing.length ? "bad" : empty || !last_success ? "quiet" : "good";
    const notes = [failing.length && "failing", empty && "has given no file", success].filter(Boolean);
    return item({ "data-tone": tone }, source, notes.join(", "), ...(failing.length ? failing : [error]));
  };
  const fileItem = ({ file, source, problem, since, cause, cure }) =>
    item({ "data-tone": "warn" }, file, `${problem} since ${moment(seconds(since))}, at ${source}`, `${cause.replace(/\.$/, "")}. ${cure}`);
  fill(byId("sources"), sources.map(sourceItem));
  fill(byId("withheld"), files.length ? [...files.map(fileItem), ...more(file_problem_count, files.length)] : [remark("No file is withheld.")]);
}

// A rejected row has no time, so it is counted only for the whole files.
export function drawValidation({ product, files, records, flags, rejections }, tracks) {
  const sum = (countOf) => whole(tracks.reduce((total, track) => total + countOf(track), 0));
  const names = [...new Set([...Object.keys(flags), ...tracks.flatMap((track) => Object.keys(track.flagged ?? {}))])].sort();
  const flagged = names.map((name) => [`Flagged: ${name}`, sum((track) => track.flagged?.[name] ?? 0), whole(flags[name] ?? 0)]);
  const rejected = Object.entries(rejections).sort().map(([name, count]) => [`Rejected: ${name}`, "–", whole(count)]);
  const rows = [
    ["Records", sum((track) => track.count), whole(records)],
    ...(flagged.length ? flagged : [["Flagged", "0", "0"]]),
    ...(rejected.length ? rejected : [["Rejected", "–", "0"]]),
  ];
  write("validation-span", `${counted(files, `${product} file`)} in view`);
  fill(byId("validation"), [row("th", ["Rows", "Arcs in view", "Whole files"]), ...rows.map((cells) => row("td", cells))]);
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
