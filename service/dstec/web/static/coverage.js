// Each satellite's timeline, with its gaps and the age of its data.

import { byId, clamp, clock, duration, fill, html, moment, seconds } from "./dom.js";

const TICK_S = 3 * 3600;

export function drawCoverage(overview, onlySatellite) {
  const { start, end, now } = overview;
  const percent = (time) => (100 * (clamp(time, start, end) - start)) / (end - start);
  const stretch = (kind, from, to, label) =>
    html("span", {
      class: kind,
      title: `${label} from ${clock(from)} to ${clock(to)} UTC`,
      style: `left: ${percent(from).toFixed(2)}%; width: ${(percent(to) - percent(from)).toFixed(2)}%`,
    });
  const rows = overview.feeds.map((feed) => {
    const bar = html("div", { class: "bar" });
    feed.coverage.forEach(([from, to], index) => {
      const before = feed.coverage[index - 1]?.[1] ?? from;
      if (from - before > overview.gap_after && before < end - 60) {
        bar.append(stretch("gap", before, from, `Gap of ${duration(from - before)}`));
      }
      if (to > start && from < end) bar.append(stretch("data", from, to, "Data"));
    });
    const toggle = {
      value: feed.satellite,
      title: "Show only this satellite on the map",
      "aria-pressed": feed.satellite === onlySatellite,
    };
    const age = feed.newest ? `${duration(now - feed.newest)} old` : "no data";
    const title = feed.due ? `More is due at ${moment(seconds(feed.due))}` : "";
    return html(
      "div",
      { class: "feed" },
      html("button", toggle, feed.satellite),
      bar,
      html("span", { class: feed.late ? "age late" : "age", title }, feed.late ? age.replace(" old", ", late") : age),
    );
  });
  const axis = html("div", { class: "axis" });
  for (let time = Math.ceil(start / TICK_S) * TICK_S; time < end; time += TICK_S) {
    axis.append(html("span", { style: `left: ${percent(time).toFixed(1)}%` }, clock(time)));
  }
  const foot = rows.length
    ? html("div", { class: "feed" }, html("span"), axis)
    : html("p", { class: "quiet" }, `No satellite has delivered ${overview.product} data yet.`);
  fill(byId("coverage"), [...rows, foot]);
}
