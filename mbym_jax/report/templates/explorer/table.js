// Every cell, to search and to sort. Only one page of rows is ever in the document, which keeps a long table quick.
const PAGE = 25;
const table = byId("table");
const headings = [...table.tHead.rows[0].cells];
const labelled = { area: data.areas, outcome: data.outcomes, time: data.periods };
const positionIn = (key, cell) => placeOf(cell)[key === "time" ? "period" : key];
const searchable = (text) => text.normalize("NFD").replace(/\p{M}/gu, "").toLowerCase();
const order = Uint32Array.from(columns.mean.codes.keys());
let found = order;
let start = 0;

// Each word has to be in a row's area, outcome or period.
function search() {
  found = order;
  for (const word of searchable(byId("find").value).split(/\s+/).filter(Boolean)) {
    const [areas, outcomes, periods] = Object.values(labelled).map((own) => own.map((text) => searchable(text).includes(word)));
    found = found.filter((cell) => {
      const { outcome, period, area } = placeOf(cell);
      return areas[area] || outcomes[outcome] || periods[period];
    });
  }
  turnTo(0);
}

function turnTo(first) {
  start = first;
  table.tBodies[0].replaceChildren();
  for (const cell of found.subarray(start, start + PAGE)) {
    const row = table.tBodies[0].insertRow();
    for (const { className, dataset: { key } } of headings) {
      const text = key in labelled ? labelled[key][positionIn(key, cell)] : textOf(key, cell);
      Object.assign(row.insertCell(), { className }).append(key === "area" ? element("button", text) : text);
    }
    const { outcome, period, area } = placeOf(cell);
    row.querySelector("button").onclick = () => update({ outcome, period, chosen: area }, true);
  }
  const last = Math.min(start + PAGE, found.length);
  const [from, to, total] = [start + 1, last, found.length].map((own) => own.toLocaleString("en"));
  byId("place").textContent = !last ? "No row matches" : `${from === to ? "Row" : `Rows ${from} to`} ${to} of ${total}`;
  byId("back").disabled = start === 0;
  byId("next").disabled = last === found.length;
}

// A rank for each cell. Periods keep their own order, and the codes of numbers rise with them.
function ranksBy(key) {
  if (!(key in labelled)) return columns[key];
  const { compare } = new Intl.Collator(undefined, { numeric: true });
  const labels = labelled[key];
  const ranks = [];
  [...labels.keys()].sort((a, b) => (key === "time" ? 0 : compare(labels[a], labels[b]))).forEach((at, rank) => { ranks[at] = rank; });
  return { codes: order.map((_, cell) => ranks[positionIn(key, cell)]), none: -1 };
}

function sortBy(heading) {
  const before = heading.getAttribute("aria-sort");
  const descending = before ? before === "ascending" : !(heading.dataset.key in labelled);
  for (const other of headings) other.removeAttribute("aria-sort");
  heading.setAttribute("aria-sort", descending ? "descending" : "ascending");
  const { codes, none } = ranksBy(heading.dataset.key);
  order.sort((a, b) => (codes[a] === none) - (codes[b] === none) || (descending ? -1 : 1) * (codes[a] - codes[b]));
  search();
}

for (const heading of headings) {
  heading.replaceChildren(Object.assign(element("button", heading.textContent), { onclick: () => sortBy(heading) }));
}
byId("find").oninput = search;
byId("back").onclick = () => turnTo(start - PAGE);
byId("next").onclick = () => turnTo(start + PAGE);
turnTo(0);
