// The colour scales of the map in each theme, and their legends.

import { byId, clamp, fill, html } from "./dom.js";

export const SHADES = 33;
export const lightTheme = matchMedia("(prefers-color-scheme: light)");

export const themeValue = (name) =>
  getComputedStyle(document.documentElement).getPropertyValue(`--${name}`).trim();

export const channelsOf = (hex) => [1, 3, 5].map((at) => parseInt(hex.slice(at, at + 2), 16));

function ramp(stops) {
  return Array.from({ length: SHADES }, (_, shade) => {
    const place = (shade / (SHADES - 1)) * (stops.length - 1);
    const low = Math.min(Math.floor(place), stops.length - 2);
    const [from, to] = [stops[low], stops[low + 1]].map(channelsOf);
    return from.map((each, at) => Math.round(each + (to[at] - each) * (place - low)));
  });
}

class Scale {
  constructor(title, ticks, place, dark, light) {
    Object.assign(this, { title, ticks, place, ramps: [dark, light].map((each) => ramp(each.split(" "))) });
  }

  share = (value) => clamp(this.place(value), 0, 1);
  shade = (value) => Math.round(this.share(value) * (SHADES - 1));
  channels = (shade) => this.ramps[Number(lightTheme.matches)][shade];
  colour = (shade) => `rgb(${this.channels(shade).join(" ")})`;
  colourOf = (value) => this.colour(this.shade(value));
}

// None is linear, as values span a quiet polar night and the equatorial anomaly.
const CALM_TO_ROUGH = ["#3f7fa8 #55a3ad #f0a03c #ff5d55 #ffd9f0", "#7aa9c9 #4f9fa8 #e8890c #d92638 #650a52"];
export const SCALES = {
  ratio: new Scale("Irregularity over the site's usual level", ["1×", "2×", "4×", "8×", "16×"], (value) => Math.log2(value) / 4, ...CALM_TO_ROUGH),
  irregularity: new Scale(
    "Irregularity (TECU/min)",
    ["0.1", "0.3", "1", "3", "10"],
    (value) => Math.log10(value / 0.1) / 2,
    ...CALM_TO_ROUGH,
  ),
  dstec: new Scale(
    "dSTEC (TECU)",
    ["−60", "−15", "0", "15", "60"],
    (value) => 0.5 + 0.5 * Math.sign(value) * Math.sqrt(Math.abs(value) / 60),
    "#ffe98a #f0703a #7b6f93 #2f9be0 #b8f6ff",
    "#7d1405 #e8702a #b0a8bd #2b8ad6 #0a2c70",
  ),
  roti: new Scale(
    "ROTI (TECU/min)",
    ["0", "1", "4", "9", "16"],
    (value) => Math.sqrt(value / 16),
    "#4a46a0 #2f6fa8 #21a884 #8fd644 #fff04d",
    "#d9d24a #7cc24a #1f9e80 #2c5f9e #3a1466",
  ),
};

// One hue, which no scale of the tracks gives to a high value.
export const VTEC = new Scale(
  "Vertical TEC (TECU)",
  ["0", "25", "50", "75", "100"],
  (value) => value / 100,
  "#0c1426 #2b2f6b #54449c #8466bd #b79ddb",
  "#fbfcff #dcd9f5 #b7aae6 #937dd0 #6f53b3",
);

export function drawLegend(id, scale, title = scale.title) {
  const colours = Array.from({ length: SHADES }, (_, shade) => scale.colour(shade));
  fill(byId(id), [
    html("span", {}, title),
    html("div", { class: "ramp", style: `background: linear-gradient(to right, ${colours})` }),
    html("div", { class: "ticks" }, ...scale.ticks.map((tick) => html("span", {}, tick))),
  ]);
}
