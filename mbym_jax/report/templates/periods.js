// Each layer has a byte for every outcome, period and area, in that order, which picks a colour from its palette.
{
  const { periods, layers } = JSON.parse(document.getElementById("period-data").textContent);
  const [layer, outcome, period, name, map, legends] = ["layer", "outcome", "period", "period-name", "period-map", "legends"]
    .map((id) => document.getElementById(id));
  const shapes = [...map.children];
  const codes = layers.map((own) => atob(own.codes));

  const paint = () => {
    const chosen = layer.selectedIndex;
    const first = (outcome.selectedIndex * periods.length + period.valueAsNumber) * shapes.length;
    shapes.forEach((shape, at) => shape.setAttribute("fill", layers[chosen].palette[codes[chosen].charCodeAt(first + at)]));
    [...legends.children].forEach((legend, at) => { legend.style.display = at === chosen ? "" : "none"; });
    name.textContent = periods[period.valueAsNumber];
    period.setAttribute("aria-valuetext", name.textContent);
  };
  layer.oninput = outcome.oninput = period.oninput = paint;
  paint();
}
