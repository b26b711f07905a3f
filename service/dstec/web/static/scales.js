// The colour scales of the map, and their legend.

import { byId, fill, html } from "./dom.js";

export const SHADES = 33;
export const NO_VALUE = "#4a556b";

function ramp(stops) {
  const channel = (stop, at) => parseInt(stop.slice(1 + 2 * at, 3 + 2 * at), 16);
  return Array.from({ length: SHADES }, (_, shade) => {
    const place = (shade / (SHADES - 1)) * (stops.length - 1);
    const low = Math.min(Math.floor(place), stops.length - 2);
    const mix = (at) =>
      Math.round(channel(stops[low], at) * (1 + low - place) + channel(stops[low + 1], at) * (place - low));
    return `rgb(${mix(0)} ${mix(1)} ${mix(2)})`;
  });
}

// Both scales are square roots, as values span a quiet polar night and the equatorial anomaly.
export const SCALES = {
  dstec: {
    title: "dSTEC (TECU)",
    ticks: ["−60", "−15", "0", "15", "60"],
    colours: ramp(["#ffe98a", "#f0703a", "#7b6f93", "#2f9be0", "#b8f6ff"]),
    place: (value) => 0.5 + 0.5 * Math.sign(value) * Math.sqrt(Math.abs(value) / 60),
  },
  roti: {
    title: "ROTI (TECU/min)",
    ticks: ["0", "1", "4", "9", "16"],
    colours: ramp(["#33307a", "#2f6fa8", "#21a884", "#8fd644", "#fff04d"]),
    place: (value) => Math.sqrt(value / 16),
  },
};

export const shadeOf = (scale, value) =>
  Math.round(Math.min(1, Math.max(0, scale.place(value))) * (SHADES - 1));

export function drawLegend(scale) {
  byId("legend-title").textContent = scale.title;
  byId("scale-bar").style.background = `linear-gradient(to right, ${scale.colours.join(",")})`;
  fill(byId("scale-ticks"), scale.ticks.map((tick) => html("span", {}, tick)));
}
