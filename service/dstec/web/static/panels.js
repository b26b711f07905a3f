// The lists and tables: totals, alerts, validation counts and map scores.

import { byId, clock, day, facts, fill, fixed, html, seconds, whole } from "./dom.js";

const row = (tag, cells, attributes = {}) =>
  html("tr", attributes, ...cells.map((cell) => html(tag, {}, cell)));

export function drawTotals(overview, arcs) {
  const silent = overview.sites.filter((site) => site.silent).length;
  const beacons = overview.sites.length;
  fill(byId("totals"), facts([
    ["Satellites", whole(new Set(overview.feeds.map((feed) => feed.satellite)).size)],
    ["Beacons", silent ? `${beacons - silent} of ${beacons}` : whole(beacons)],
    ["Arcs in 24 h", whole(arcs)],
    ["Alerts", whole(overview.firing_count)],
  ]));
}

export function drawAlerts({ firing, firing_count, resolved, now }) {
  const items = [...firing, ...resolved].map((alert) => {
    const time = seconds(alert.time_utc);
    const when = `${day(time) === day(now) ? "" : day(time)} ${clock(time)} UTC`;
    const state = alert.expired ? "expired" : alert.state;
    return html(
      "li",
      { class: `${alert.severity} ${alert.state}` },
      html("b", {}, alert.kind),
      html("small", {}, `${state} ${when}${alert.archival ? ", archival" : ""}`),
      html("p", {}, alert.summary),
    );
  });
  byId("alert-count").textContent = firing_count ? `${whole(firing_count)} firing` : "none firing";
  fill(byId("alerts"), items.length ? items : [html("li", { class: "quiet" }, "None so far.")]);
}

export function drawValidation({ files, records, flags, rejections }) {
  const counts = (label, found) =>
    Object.keys(found).length
      ? Object.entries(found).sort().map(([name, count]) => row("td", [`${label}: ${name}`, whole(count)]))
      : [row("td", [label, "0"])];
  byId("validation-span").textContent = `${whole(files)} file${files === 1 ? "" : "s"} in view`;
  fill(byId("validation"), [
    row("td", ["Records", whole(records)]),
    ...counts("Flagged", flags),
    ...counts("Rejected", rejections),
  ]);
}

// Maps are ranked within a day, since one day's ionosphere is harder to map than another's.
export function drawScores(scores) {
  byId("scores-panel").hidden = !scores.length;
  const rows = scores.flatMap((score, index) => {
    const date = score.start.slice(0, 10);
    const first = date !== scores[index - 1]?.start.slice(0, 10);
    const cells = [score.map, whole(score.count), fixed(score.bias, 2), fixed(score.rms, 2)];
    const title = score.sign ? `Sign ${score.sign}, ${score.sign_source}` : "Too few arcs to tell the sign";
    return [
      ...(first ? [row("th", [date, "Rows", "Bias", "RMS"], { class: "day" })] : []),
      row("td", cells, { title, class: first && score.rms !== null ? "best" : "" }),
    ];
  });
  fill(byId("scores"), rows);
}
