// The map's colours and legend, and pointing at its areas with a mouse, a finger or the keys.
const shapes = [...byId("shapes").children];
const areaOfShape = new Map(shapes.map((shape, area) => [shape, area]));
const measures = data.measures.map((own) => ({ ...own, ...unpack(own.colours) }));
const { anchors } = data.map;
const tip = byId("tip");
let painted = "";
let pointed = null;

// Both ends of the coloured scales are dark, so without colour a scale has to run from light to dark instead.
function paletteOf({ entries, none }) {
  const grey = (at) => `hsl(0 0% ${(97 - (82 * at) / (none - 1)).toFixed(1)}%)`;
  return state.greys ? entries.map((own, at) => (at === none ? own : grey(at))) : entries;
}

function paint() {
  const measure = measures[state.measure];
  const palette = paletteOf(measure);
  const codes = measure.codes.subarray(cellOf(0), cellOf(areaCount));
  shapes.forEach((shape, area) => shape.setAttribute("fill", palette[codes[area]]));
  const percent = (at) => `${(100 * at) / measure.none}%`;
  const stops = palette.slice(0, -1).map((colour, at) => `${colour} ${percent(at)} ${percent(at + 1)}`);
  byId("legend-colours").style.background = `linear-gradient(to right, ${stops.join(",")})`;
  byId("legend-ticks").replaceChildren(...measure.ticks.map(([place, text]) => {
    const tick = element("span", text);
    tick.style.left = `${100 * place}%`;
    return tick;
  }));
  byId("legend-label").textContent = measure.label;
  byId("legend-beyond").hidden = !measure.beyond;
  byId("legend-missing").hidden = !codes.includes(measure.none);
  byId("map-title").textContent = [measure.name, ...contextOf(state)].join(", ");
}

function mark(id, area) {
  for (const path of byId(id).children) path.setAttribute("d", area === null ? "" : shapes[area].getAttribute("d"));
}

function pointAt(area, position) {
  pointed = area;
  mark("pointed-mark", area);
  tip.hidden = area === null;
  if (area === null) return;
  describe(tip, cellOf(area));
  const beside = (at, size, room) => `${Math.max(at + 14 + size > room ? at - 14 - size : at + 14, 0)}px`;
  const [left, top] = position ?? inFrame(anchors[area]);
  tip.style.left = beside(left, tip.offsetWidth, frame.clientWidth);
  tip.style.top = beside(top, tip.offsetHeight, frame.clientHeight);
}

// The area whose anchor costs least to reach from a point. Infinity rules one out.
function cheapest([x, y], cost) {
  let [best, least] = [null, Infinity];
  anchors.forEach((anchor, area) => {
    const own = cost(anchor[0] - x, anchor[1] - y);
    if (own < least) [best, least] = [area, own];
  });
  return best;
}

function goTo(area) {
  const [left, top] = inFrame(anchors[area]);
  const inside = (at, room) => at > 0.03 * room && at < 0.97 * room;
  if (!inside(left, frame.clientWidth) || !inside(top, frame.clientHeight)) look({ x: anchors[area][0], y: anchors[area][1] });
  pointAt(area);
  speak(area);
}

const startingArea = () => pointed ?? cheapest([view.x, view.y], Math.hypot);

function step(right, down) {
  const from = startingArea();
  const next = cheapest(anchors[from], (x, y) => {
    const [ahead, aside] = [x * right + y * down, Math.abs(x * down - y * right)];
    return ahead > 0 && aside < 3 * ahead ? ahead + 2 * aside : Infinity;
  });
  goTo(next ?? from);
}

function zoomOnArea(factor) {
  const area = startingArea();
  zoomBy(factor, inFrame(anchors[area]));
  goTo(area);
}

function slide(by) {
  update({ period: clamp(state.period + by, 0, periodCount - 1) });
  goTo(startingArea());
}

const keys = new Map(Object.entries({
  ArrowLeft: () => step(-1, 0),
  ArrowRight: () => step(1, 0),
  ArrowUp: () => step(0, -1),
  ArrowDown: () => step(0, 1),
  Enter: () => update({ chosen: startingArea() }),
  " ": () => update({ chosen: startingArea() }),
  Escape: () => (pointed === null ? update({ chosen: null }) : pointAt(null)),
  "+": () => zoomOnArea(2),
  "=": () => zoomOnArea(2),
  "-": () => zoomOnArea(0.5),
  0: () => zoomOnArea(0),
  ...(periodCount > 1 && { PageUp: () => slide(1), PageDown: () => slide(-1) }),
}));

frame.addEventListener("keydown", (event) => {
  if (!keys.has(event.key) || event.ctrlKey || event.metaKey || event.altKey) return;
  event.preventDefault();
  keys.get(event.key)();
});
frame.addEventListener("focus", () => frame.matches(":focus-visible") && goTo(state.chosen ?? startingArea()));
frame.addEventListener("pointermove", (event) => {
  pointAt(pressed.size ? null : (areaOfShape.get(event.target) ?? null), pointerAt(event));
});
for (const end of ["blur", "pointerleave"]) frame.addEventListener(end, () => pointAt(null));
frame.addEventListener("click", ({ target }) => {
  if (!dragged) update({ chosen: areaOfShape.get(target) ?? null });
});

listeners.push((reveal) => {
  const wanted = [state.measure, state.outcome, state.period, state.greys].join();
  if (wanted !== painted) paint();
  painted = wanted;
  mark("chosen-mark", state.chosen);
  if (pointed !== null) describe(tip, cellOf(pointed));
  if (reveal) {
    const { x, y, width, height } = shapes[state.chosen].getBBox();
    look({ x: x + width / 2, y: y + height / 2, zoom: Math.min(mapWidth / width, mapHeight / height) / 8 });
    frame.focus({ preventScroll: true });
  }
});

// The browser's own tooltips serve readers without JavaScript, and would now show twice.
for (const shape of shapes) shape.replaceChildren();
byId("map").setAttribute("aria-hidden", "true");
const roles = { tabindex: 0, role: "application", "aria-roledescription": "map", "aria-labelledby": "map-title", "aria-describedby": "map-help" };
for (const [name, value] of Object.entries(roles)) frame.setAttribute(name, value);
