// Only one page of rows is ever in the document, which keeps a map of thousands of areas quick.
const { columns, data, periods } = JSON.parse(document.getElementById("area-data").textContent);
const PAGE = 25;
const TITLES = { q025: "2.5%", q975: "97.5%" };
const isText = columns.map((name) => ["area", "name", "outcome", "time"].includes(name));
const searchable = (text) => text.normalize("NFD").replace(/\p{M}/gu, "").toLowerCase();
const keys = new Map(data.map((row) => [row, searchable(row.filter((_, at) => isText[at]).join(" "))]));
const collator = new Intl.Collator(undefined, { numeric: true });
const periodOrder = new Map(periods.map((name, at) => [name, at]));
const [find, back, next, place] = ["find", "back", "next", "place"].map((id) => document.getElementById(id));
const table = document.getElementById("areas");
let start = 0;

function shown(value, at) {
  if (value === null) return "\u2013";
  if (isText[at]) return value;
  if (columns[at] === "exceedance") return value.toFixed(3);
  if (columns[at] === "observed" && Number.isInteger(value)) return value.toLocaleString("en");
  return Math.abs(value) >= 1000 ? Math.round(value).toLocaleString("en") : value.toPrecision(3);
}

function draw() {
  const wanted = searchable(find.value.trim());
  const rows = data.filter((row) => keys.get(row).includes(wanted));
  table.tBodies[0].replaceChildren();
  for (const row of rows.slice(start, start + PAGE)) {
    const line = table.tBodies[0].insertRow();
    row.forEach((value, at) => {
      Object.assign(line.insertCell(), { textContent: shown(value, at), className: isText[at] ? "text" : "" });
    });
  }
  const last = Math.min(start + PAGE, rows.length);
  place.textContent = rows.length ? `Rows ${start + 1} to ${last} of ${rows.length.toLocaleString("en")}` : "No row matches";
  back.disabled = start === 0;
  next.disabled = last === rows.length;
}

function sortBy(at, heading) {
  const before = heading.getAttribute("aria-sort");
  const descending = before ? before === "ascending" : !isText[at];
  for (const other of table.tHead.rows[0].cells) other.removeAttribute("aria-sort");
  heading.setAttribute("aria-sort", descending ? "descending" : "ascending");
  const inTime = (a, b) => periodOrder.get(a) - periodOrder.get(b);
  const rising = columns[at] === "time" ? inTime : isText[at] ? collator.compare : (a, b) => a - b;
  const order = (a, b) => (descending ? -1 : 1) * rising(a, b);
  data.sort((a, b) => (a[at] === null) - (b[at] === null) || order(a[at], b[at]));
  start = 0;
  draw();
}

columns.forEach((name, at) => {
  const heading = table.tHead.rows[0].appendChild(document.createElement("th"));
  const button = heading.appendChild(document.createElement("button"));
  heading.className = isText[at] ? "text" : "";
  button.textContent = TITLES[name] ?? name[0].toUpperCase() + name.slice(1);
  button.onclick = () => sortBy(at, heading);
});
find.oninput = () => { start = 0; draw(); };
back.onclick = () => { start -= PAGE; draw(); };
next.onclick = () => { start += PAGE; draw(); };
draw();
