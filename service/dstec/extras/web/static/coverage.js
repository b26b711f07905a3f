// Each satellite's timeline, with its gaps and the age of its data.

import { byId, clock, duration, fill, html, moment, seconds, spelt } from "./dom.js";

export function drawCoverage(overview, span, onlySatellite) {
  const stretch = (kind, from, to, label) =>
    html("span", {
      class: kind,
      title: `${label} from ${clock(from)} to ${clock(to)} UTC`,
      style: span.stretch(from, to),
    });
  const rows = overview.feeds.map((feed) => {
    const bar = html("div", { class: "bar" });
    feed.coverage.forEach(([from, to], index) => {
      const before = feed.coverage[index - 1]?.[1] ?? from;
      if (from - before > overview.gap_after && span.overlaps(before + 60, from)) {
        bar.append(stretch("gap", before, from, `Gap of ${duration(from - before)}`));
      }
      if (span.overlaps(from, to)) bar.append(stretch("data", from, to, "Data"));
    });
    const toggle = {
      value: feed.satellite,
      title: `Show only ${feed.satellite} on the map`,
      "aria-pressed": feed.satellite === onlySatellite,
    };
    const age = feed.newest ? `${duration(overview.now - feed.newest)} old` : "no data";
    const title = feed.due ? `More is due at ${moment(seconds(feed.due))}` : "";
    return html(
      "div",
      { class: "feed" },
      html("button", toggle, spelt(feed.satellite)),
      bar,
      html("span", { class: feed.late ? "age late" : "age", title }, feed.late ? age.replace(" old", ", late") : age),
    );
  });
  const foot = rows.length
    ? html("div", { class: "feed" }, html("span"), span.axis())
    : html("p", { class: "quiet" }, `No satellite has delivered ${overview.product} data yet.`);
  fill(byId("coverage"), [...rows, foot]);
}
