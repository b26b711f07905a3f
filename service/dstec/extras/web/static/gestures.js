// What the pointer, the keyboard and the zoom buttons do to the map.

import { byId, clamp, clock, fixed, say, spelt, times } from "./dom.js";
import { Camera } from "./projection.js";

const DRAG_PX = 4;
const ARROWS = { ArrowLeft: [-0.15, 0], ArrowRight: [0.15, 0], ArrowUp: [0, -0.15], ArrowDown: [0, 0.15] };

// actions: { look(camera), pickTrack(track), pickSite(site), stepArc(by) }
export function listenToMap(map, { look, pickTrack, pickSite, stepArc }) {
  const canvas = byId("map-top");
  const share = (event) => [event.offsetX / canvas.clientWidth, event.offsetY / canvas.clientHeight];
  const zoom = (factor, fixedAt) => map.scene && look(map.scene.camera.zoomed(factor, fixedAt));
  const reset = () => map.scene && look(new Camera(map.scene.camera.projection));
  // One pointer drags the map, and two also pinch it. Both go by where the gesture began.
  const pointers = new Map();
  let began = null;
  let hasMoved = false;
  const grip = () => {
    const [[x, y], [otherX, otherY] = [x, y]] = pointers.values();
    return { x: (x + otherX) / 2, y: (y + otherY) / 2, spread: Math.hypot(x - otherX, y - otherY) || 1 };
  };
  const begin = () => (began = pointers.size && map.scene ? { ...grip(), camera: map.scene.camera } : null);

  canvas.addEventListener("pointerdown", (event) => {
    pointers.set(event.pointerId, [event.offsetX, event.offsetY]);
    hasMoved = pointers.size > 1;
    begin();
    canvas.setPointerCapture(event.pointerId);
  });
  canvas.addEventListener("pointermove", (event) => {
    if (!began || !pointers.has(event.pointerId)) return showTip(map, event);
    pointers.set(event.pointerId, [event.offsetX, event.offsetY]);
    const { x, y, spread } = grip();
    const { clientWidth: width, clientHeight: height } = canvas;
    hasMoved ||= Math.hypot(began.x - x, began.y - y) > DRAG_PX;
    if (!hasMoved) return;
    const zoomed = began.camera.zoomed(spread / began.spread, [began.x / width, began.y / height]);
    look(zoomed.panned((began.x - x) / width, (began.y - y) / height));
  });
  canvas.addEventListener("lostpointercapture", (event) => {
    pointers.delete(event.pointerId);
    begin();
  });
  // One finger may scroll the page past the whole map. Two must not.
  canvas.addEventListener("touchmove", (event) => event.touches.length > 1 && event.preventDefault(), { passive: false });
  canvas.addEventListener("pointerleave", () => showTip(map, null));
  canvas.addEventListener("click", (event) => {
    const { site, track } = hasMoved ? {} : map.find(event.offsetX, event.offsetY);
    if (site) pickSite(site);
    if (track) pickTrack(track);
  });
  canvas.addEventListener("dblclick", (event) => zoom(2, share(event)));
  // A plain wheel scrolls the page. A pinch on a touchpad comes as a wheel with Ctrl.
  const onWheel = (event) => {
    if (!event.ctrlKey && !event.metaKey) return;
    event.preventDefault();
    zoom(Math.exp(clamp(-event.deltaY / 100, -0.4, 0.4)), share(event));
  };
  canvas.addEventListener("wheel", onWheel, { passive: false });

  const keys = { "+": () => zoom(2), "=": () => zoom(2), "-": () => zoom(0.5), 0: reset, n: () => stepArc(1), p: () => stepArc(-1) };
  canvas.addEventListener("keydown", (event) => {
    const [arrow, action] = [ARROWS[event.key], keys[event.key.toLowerCase()]];
    if (!map.scene || event.ctrlKey || event.metaKey || event.altKey || !(arrow || action)) return;
    event.preventDefault();
    if (arrow) look(map.scene.camera.panned(...arrow));
    else action();
  });
  byId("zoom-in").addEventListener("click", () => zoom(2));
  byId("zoom-out").addEventListener("click", () => zoom(0.5));
  byId("zoom-reset").addEventListener("click", reset);
}

function showTip(map, event) {
  const { site, track } = event ? map.find(event.offsetX, event.offsetY) : {};
  const level = track?.irregularity == null ? "" : `, irregularity ${fixed(track.irregularity, 2)}`;
  const ratio = track?.ratio ? `, ${times(track.ratio)} the usual` : "";
  const pass = track && `${spelt(track.satellite)} over ${track.site ?? track.prn}, ${clock(track.start)} UTC${level}${ratio}`;
  map.hover(track);
  say("map-tip", site ? `${site.name}${site.silent ? ", silent" : ""}` : pass);
  byId("map-top").style.cursor = site || track ? "pointer" : "";
  if (!site && !track) return;
  const tip = byId("map-tip");
  tip.style.left = `${Math.max(0, Math.min(event.offsetX + 12, byId("map").clientWidth - tip.offsetWidth))}px`;
  tip.style.top = `${event.offsetY + 16}px`;
}
