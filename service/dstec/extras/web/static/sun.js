// Where the Sun stands, to a fraction of a degree, from its mean orbit.

const RADIAN = Math.PI / 180;
const J2000_S = 946_728_000;

// The longitude and latitude at which the Sun is overhead.
export function subsolarPoint(unix) {
  const days = (unix - J2000_S) / 86400;
  const anomaly = (357.529 + 0.98560028 * days) * RADIAN;
  const along =
    (280.459 + 0.98564736 * days + 1.915 * Math.sin(anomaly) + 0.02 * Math.sin(2 * anomaly)) * RADIAN;
  const tilt = 23.436 * RADIAN;
  const ascension = Math.atan2(Math.cos(tilt) * Math.sin(along), Math.cos(along)) / RADIAN;
  const lon = ascension - (280.46062 + 360.98564737 * days);
  return [(((lon % 360) + 540) % 360) - 180, Math.asin(Math.sin(tilt) * Math.sin(along)) / RADIAN];
}

// The sine of the Sun's elevation, seen from the ground.
export const sunHeight = ([sunLon, sunLat], lon, lat) =>
  Math.sin(lat * RADIAN) * Math.sin(sunLat * RADIAN) +
  Math.cos(lat * RADIAN) * Math.cos(sunLat * RADIAN) * Math.cos((lon - sunLon) * RADIAN);

// The latitude at which the terminator crosses a meridian.
export const terminatorAt = ([sunLon, sunLat], lon) =>
  Math.atan(-Math.cos((lon - sunLon) * RADIAN) / Math.tan((sunLat || 1e-6) * RADIAN)) / RADIAN;
