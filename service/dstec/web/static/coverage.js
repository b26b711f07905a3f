// Each satellite's timeline, with its gaps and the age of its data.

import { byId, clock, duration, fill, html } from "./dom.js";

const TICK_S = 3 * 3600;

export function drawCoverage(overview, onlySatellite) {
  const { start, end, now } = overview;
  const percent = (time) => (100 * (Math.max(start, time) - start)) / (end - start);
  const stretch = (kind, from, to, label) => {
    const title = `${label} from ${clock(from)} to ${clock(to)} UTC`;
    const span = html("span", { class: kind, title });
    span.style.left = `${percent(from).toFixed(2)}%`;
    span.style.width = `${(percent(to) - percent(from)).toFixed(2)}%`;
    return span;
  };
  const rows = overview.feeds.map((feed) => {
    const bar = html("div", { class: "bar" });
    feed.coverage.forEach(([from, to], index) => {
      const before = feed.coverage[index - 1]?.[1] ?? from;
      if (from - before > overview.gap_after) {
        bar.append(stretch("gap", before, from, `Gap of ${duration(from - before)}`));
      }
      if (to > start) bar.append(stretch("data", from, to, "Data"));
    });
    const late = overview.firing.some(
      (alert) => alert.kind.startsWith("feed_") && [null, feed.satellite].includes(alert.satellite),
    );
    const toggle = {
      value: feed.satellite,
      title: "Show only this satellite on the map",
      "aria-pressed": feed.satellite === onlySatellite,
    };
    const age = feed.newest ? `${duration(now - feed.newest)} old` : "no data";
    return html(
      "div",
      { class: "feed" },
      html("button", toggle, feed.satellite, html("small", {}, feed.product)),
      bar,
      html("span", { class: late ? "age late" : "age" }, age),
    );
  });
  const axis = html("div", { class: "axis" });
  for (let time = Math.ceil(start / TICK_S) * TICK_S; time < end; time += TICK_S) {
    axis.appendChild(html("span", {}, clock(time))).style.left = `${percent(time).toFixed(1)}%`;
  }
  const foot = rows.length
    ? html("div", { class: "feed" }, html("span"), axis)
    : html("p", { class: "quiet" }, "No satellite has been heard from yet.");
  fill(byId("coverage"), [...rows, foot]);
}
