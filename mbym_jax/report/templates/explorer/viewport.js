// Which part of the map is in the frame: the point at its centre, and how many times it is enlarged.
const frame = byId("frame");
const [mapWidth, mapHeight] = data.map.size;
const view = { x: mapWidth / 2, y: mapHeight / 2, zoom: 1 };
const MARGIN = 1.03;

// Pixels for one step of the map's grid.
const pixelsPerStep = (zoom = view.zoom) =>
  (zoom / MARGIN) * Math.min(frame.clientWidth / mapWidth, frame.clientHeight / mapHeight);
const inFrame = ([x, y]) => [
  frame.clientWidth / 2 + (x - view.x) * pixelsPerStep(),
  frame.clientHeight / 2 + (y - view.y) * pixelsPerStep(),
];
const mostZoom = () => Math.max(16, 3 / pixelsPerStep(1));

function pointerAt({ clientX, clientY }) {
  const { left, top } = frame.getBoundingClientRect();
  return [clientX - left - frame.clientLeft, clientY - top - frame.clientTop];
}

function look(changes) {
  if (!frame.clientWidth) return;
  Object.assign(view, changes);
  view.zoom = clamp(view.zoom, 1, mostZoom());
  const scale = pixelsPerStep();
  const kept = (centre, size, pixels) => {
    const slack = Math.max(size * MARGIN - pixels / scale, 0) / 2;
    return clamp(centre, size / 2 - slack, size / 2 + slack);
  };
  view.x = kept(view.x, mapWidth, frame.clientWidth);
  view.y = kept(view.y, mapHeight, frame.clientHeight);
  const [width, height] = [(mapWidth * MARGIN) / view.zoom, (mapHeight * MARGIN) / view.zoom];
  for (const id of ["map", "marks"]) {
    byId(id).setAttribute("viewBox", `${view.x - width / 2} ${view.y - height / 2} ${width} ${height}`);
  }
  // Borders thin out as areas get small, or they would hide the colours.
  byId("shapes").setAttribute("stroke-width", clamp((data.map.typical * scale) / 60, 0.15, 0.6) / scale);
  byId("no-value").setAttribute("patternTransform", `rotate(45) scale(${6 / scale})`);
  frame.classList.toggle("zoomed", view.zoom > 1);
}

// The point of the map that is at `[left, top]` in the frame stays there.
function zoomBy(factor, [left, top] = [frame.clientWidth / 2, frame.clientHeight / 2]) {
  const zoom = clamp(view.zoom * factor, 1, mostZoom());
  const shift = 1 / pixelsPerStep() - 1 / pixelsPerStep(zoom);
  look({ zoom, x: view.x + (left - frame.clientWidth / 2) * shift, y: view.y + (top - frame.clientHeight / 2) * shift });
}

// One pointer drags, and two pinch. `dragged` tells the click that ends a drag from one that chooses an area.
const pressed = new Map();
let dragged = false;

frame.addEventListener("pointerdown", (event) => {
  if (event.button !== 0) return;
  pressed.set(event.pointerId, pointerAt(event));
  dragged = pressed.size > 1;
});
addEventListener("pointermove", (event) => {
  const before = pressed.get(event.pointerId);
  if (!before) return;
  const now = pointerAt(event);
  const apart = (one, other) => Math.hypot(one[0] - other[0], one[1] - other[1]);
  if (!dragged && apart(now, before) < 5) return;
  dragged = true;
  const [, other] = [...pressed].find(([id]) => id !== event.pointerId) ?? [];
  pressed.set(event.pointerId, now);
  if (other) zoomBy(apart(now, other) / Math.max(apart(before, other), 1), other);
  else look({ x: view.x - (now[0] - before[0]) / pixelsPerStep(), y: view.y - (now[1] - before[1]) / pixelsPerStep() });
});
for (const end of ["pointerup", "pointercancel"]) addEventListener(end, (event) => pressed.delete(event.pointerId));

// The wheel alone still scrolls the page. A touchpad's pinch arrives as a wheel with Ctrl.
frame.addEventListener("wheel", (event) => {
  if (!event.ctrlKey && !event.metaKey) return;
  event.preventDefault();
  zoomBy(2 ** (-clamp(event.deltaY * (event.deltaMode ? 20 : 1), -50, 50) / 100), pointerAt(event));
}, { passive: false });
frame.addEventListener("dblclick", (event) => zoomBy(event.shiftKey ? 0.5 : 2, pointerAt(event)));
byId("zoom-in").onclick = () => zoomBy(2);
byId("zoom-out").onclick = () => zoomBy(0.5);
byId("zoom-reset").onclick = () => look({ zoom: 1 });
addEventListener("resize", () => look({}));
look({});
