// What the reader has chosen. Each view listens, and draws itself from this alone.
const state = { measure: 0, outcome: 0, period: data.firstPeriod, greys: false, chosen: null };
const listeners = [];
const cellOf = (area) => cellAt(state.outcome, state.period, area);
const speak = (area) => { byId("spoken").textContent = linesAbout(cellOf(area)).join(". "); };

// With `reveal`, the chosen area is brought into view.
function update(changes, reveal = false) {
  Object.assign(state, changes);
  for (const listener of listeners) listener(reveal);
}

byId("measure")?.addEventListener("change", ({ target }) => update({ measure: target.selectedIndex }));
byId("greys")?.addEventListener("change", ({ target }) => update({ greys: target.checked }));
byId("outcome").addEventListener("change", ({ target }) => update({ outcome: target.selectedIndex }));
byId("period").addEventListener("input", ({ target }) => update({ period: target.valueAsNumber }));
listeners.push(() => {
  byId("outcome").selectedIndex = state.outcome;
  byId("period").value = state.period;
  byId("period-name").textContent = data.periods[state.period] ?? "";
  byId("period").setAttribute("aria-valuetext", data.periods[state.period] ?? "");
});
byId("explorer").classList.add("started");
