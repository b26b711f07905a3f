// Downloads as CSV.

import { html, seconds } from "./dom.js";

const iso = (unix) => new Date(Math.round(unix * 1000)).toISOString();

// A spreadsheet would run text that begins like a formula, so such text gets a leading quote.
function cell(value) {
  if (typeof value !== "string") return value ?? "";
  const text = /^[\s]*[=+\-@]|^[\t\r]/.test(value) ? `'${value}` : value;
  return /[",;\t\r\n]/.test(text) ? `"${text.replaceAll('"', '""')}"` : text;
}

function download(name, columns, items) {
  const rows = items.map((item) => Object.values(columns).map((read) => cell(read(item))));
  const text = [Object.keys(columns), ...rows].map((row) => `${row.join(",")}\r\n`).join("");
  const href = URL.createObjectURL(new Blob([text], { type: "text/csv" }));
  html("a", { href, download: `${name.replace(/[^\w.-]+/g, "_")}.csv` }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60_000);
}

export function downloadTracks(name, tracks, { product, simulated, producer }) {
  const columns = {
    arc: (track) => track.arc,
    product: () => product,
    satellite: (track) => track.satellite,
    prn: (track) => track.prn,
    site: (track) => track.site,
    site_lat: (track) => track.lat,
    site_lon: (track) => track.lon,
    start_utc: (track) => iso(track.start),
    end_utc: (track) => iso(track.end),
    records: (track) => track.count,
    irregularity: (track) => track.irregularity,
    roti: (track) => track.roti,
    flags: (track) => track.flags?.join(" "),
    simulated: () => simulated,
    producer: () => producer,
    ratio_to_usual: (track) => track.ratio,
    usual_irregularity: (track) => track.usual,
  };
  download(name, columns, tracks);
}

export function downloadRecords({ arc, start, series, simulated, producer }) {
  const measured = ["stec", "dstec", "elevation", "azimuth", "ipp_lat", "ipp_lon", "irregularity"];
  const columns = {
    arc: () => arc,
    time_utc: (row) => iso(seconds(start) + series.offset[row]),
    ...Object.fromEntries(measured.map((name) => [name, (row) => series[name]?.[row]])),
    flags: (row) => series.flags[row].join(" "),
    simulated: () => simulated,
    producer: () => producer,
  };
  download(arc, columns, [...series.offset.keys()]);
}
