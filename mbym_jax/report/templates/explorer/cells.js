// A cell is an outcome, a period and an area, in that order. Users' text reaches the page only as textContent.
const byId = (id) => document.getElementById(id);
const data = JSON.parse(byId("explorer-data").textContent);
const areaCount = data.areas.length;
const periodCount = data.times.length;
const cellAt = (outcome, period, area) => (outcome * periodCount + period) * areaCount + area;
const placeOf = (cell) => ({
  outcome: Math.floor(cell / areaCount / periodCount),
  period: Math.floor(cell / areaCount) % periodCount,
  area: cell % areaCount,
});
const clamp = (value, low, high) => Math.min(Math.max(value, low), high);

function unpack({ entries, bytes, codes: packed }) {
  const text = atob(packed);
  const codes = new Uint32Array(text.length / bytes);
  for (let at = 0; at < text.length; at++) codes[(at / bytes) | 0] |= text.charCodeAt(at) << (8 * (at % bytes));
  return { entries, codes, none: entries.length - 1 };
}

const columns = Object.fromEntries(Object.entries(data.columns).map(([key, own]) => [key, unpack(own)]));
const textOf = (key, cell) => columns[key].entries[columns[key].codes[cell]];
// The dash of a cell without a value gives NaN.
const valueOf = (key, cell) => Number(textOf(key, cell).replaceAll(",", "").replaceAll("\u2212", "-"));

function element(tag, text = "") {
  return Object.assign(document.createElement(tag), { textContent: text });
}

// Only what tells this outcome and period from others.
function contextOf({ outcome, period }) {
  return [...(data.outcomes.length > 1 ? [data.outcomeTitles[outcome]] : []), ...data.periods.slice(period, period + 1)];
}

function linesAbout(cell) {
  const place = placeOf(cell);
  const text = (key) => textOf(key, cell);
  const known = (key) => !Number.isNaN(valueOf(key, cell));
  const lines = [data.areas[place.area], contextOf(place).join(", ")];
  if (known("mean")) {
    lines.push(`${data.quantity}: ${text("mean")} (95% interval ${text("q025")} to ${text("q975")})`);
    lines.push(`Probability that it is above ${data.references[place.outcome][1]}: ${text("exceedance")}`);
  } else lines.push("No estimate");
  const expected = data.counts[place.outcome] && known("expected") ? `, expected ${text("expected")}` : "";
  lines.push((known("observed") ? `Observed ${text("observed")}` : "Observed value not known") + expected);
  return lines.filter(Boolean);
}

function describe(box, cell) {
  box.replaceChildren(...linesAbout(cell).map((line) => element("div", line)));
}
