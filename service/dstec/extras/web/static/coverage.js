// Each satellite's timeline, with its gaps, the age of its data, and the age that is usual for it.

import { NOT_KNOWN, byId, duration, fill, html, moment, seconds, spelt } from "./dom.js";

const gapsOf = ({ coverage }, gapAfter, span) =>
  coverage
    .slice(1)
    .map(([resumed], index) => [coverage[index][1], resumed])
    .filter(([from, to]) => to - from > gapAfter && span.overlaps(from + 60, to - 60));

export function drawCoverage(overview, span, onlySatellite) {
  const stretch = (kind) => ([from, to]) => html("span", { class: kind, style: span.stretch(from, to) });
  const rows = overview.feeds.map((feed) => {
    const name = spelt(feed.satellite);
    const gaps = gapsOf(feed, overview.gap_after, span);
    const covered = feed.coverage.filter((each) => span.overlaps(...each));
    const toggle = { value: feed.satellite, title: `Show only ${name}`, "aria-pressed": feed.satellite === onlySatellite };
    return html(
      "div",
      { class: "feed" },
      html("button", toggle, name),
      html("div", { class: "bar" }, ...gaps.map(stretch("gap")), ...covered.map(stretch("data"))),
      age(feed, span.now),
      ...gaps.map(([from, to]) => html("p", { class: "gap-times" }, `Gap of ${duration(to - from)}, from ${moment(from)} to ${moment(to)}`)),
    );
  });
  const none = overview.known ? `No satellite has ${span.product} data for these hours.` : NOT_KNOWN;
  const foot = rows.length ? html("div", { class: "feed" }, html("span"), span.axis()) : html("p", { class: "quiet" }, none);
  fill(byId("coverage"), [...rows, foot]);
}

// Data is as old as the usual lag when it arrives, and ages until the next delivery.
function age({ newest, late, expected }, now) {
  const { lag_s: lag, every_s: every, next_due: due } = expected ?? {};
  const usual = expected ? `usual lag ${duration(lag)}${every ? `, every ${duration(every)}` : ""}` : "";
  const attributes = { class: late ? "age late" : "age", title: due ? `More is due at ${moment(seconds(due))}` : "" };
  return html("span", attributes, html("b", {}, newest ? `${duration(now - newest)} old` : "no data", late ? ", late" : ""), html("small", {}, usual));
}
