// The map projection: x and y in 0..1, from degrees.

// Parallels shorten towards the poles, but stay long enough to show the polar beacons.
const length = (lat) => 1 - 0.3 * (lat / 90) ** 2 - 0.12 * (lat / 90) ** 8;

export const project = (lon, lat) => [0.5 + (lon / 360) * length(lat), 0.5 - lat / 180];

// A track as segments [lon, lat, lon, lat, value], none of which crosses the date line.
export function segmentsOf(points) {
  const segments = [];
  for (let at = 0; at + 3 < Math.max(points.length, 4); at += 3) {
    const [lon, lat, value] = points.slice(at, at + 3);
    const [nextLon = lon, nextLat = lat, nextValue = value] = points.slice(at + 3, at + 6);
    const middle = value === null || nextValue === null ? null : (value + nextValue) / 2;
    if (Math.abs(nextLon - lon) <= 180) {
      segments.push([lon, lat, nextLon, nextLat, middle]);
    } else {
      const edge = 180 * Math.sign(lon);
      const share = (edge - lon) / (nextLon + 2 * edge - lon) || 0;
      const crossing = lat + share * (nextLat - lat);
      segments.push([lon, lat, edge, crossing, middle], [-edge, crossing, nextLon, nextLat, middle]);
    }
  }
  return segments;
}
