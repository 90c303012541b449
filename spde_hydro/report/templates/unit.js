// The card of one catchment: its mean, interval, discharge and years. The map calls showUnit.
function showUnit(k) {
  const v = data.values;
  const facts = [fact(text(v.mean[k]), data.growth ? data.unit : `${data.unit} on average`), fact(`${text(v.lower[k])} to ${text(v.upper[k])}`, `${data.unit}, the ${data.level}% interval`)];
  if (v.discharge_m3s[k] !== null) facts.push(fact(text(v.discharge_m3s[k]), "m³/s of discharge"));
  facts.push(fact(text(v.area[k]), "km² drain to it"));
  const parts = [element("h3", `Catchment ${data.ids[k]}`), element("div", facts, { class: "facts" })];
  if (data.years.length) {
    const rows = unpacked("annual", k, data.largest[k], data.years.length, ["mean", "lower", "upper"]).map((row, j) => ({ x: data.years[j], ...row }));
    const every = [1, 2, 5, 10, 20, 50, 100, 500].find((step) => rows.length / step <= chartWidth() / 70);
    const ticks = data.years.filter((year) => year % every === 0).map((year) => [year, `${year}`]);
    parts.push(bandChart(rows, { ticks, unit: data.unit, caption: `Each year, with its ${data.level}% interval`, label: "The estimate in each year" }));
    parts.push(bandTable(rows, "The years as a table", "Year", data.unit));
  }
  if (data.growth) parts.push(...growthParts(k));
  $("unit").replaceChildren(...parts);
}
