// The card of one catchment: its hydrograph and its duration curve. The map calls showUnit.
const showUnit = (() => {
  const names = ["mean", "lower", "upper", ...(data.hasRecords ? ["observed"] : [])];
  const times = Array.from({ length: data.steps }, (_, j) => data.start + j * data.stepMs);
  const yearOf = (time) => new Date(time).getUTCFullYear();
  const years = [...new Set(times.map(yearOf))];
  let period = years.length > 2 ? `${years.at(-2)}` : "all";

  function hydrograph(rows) {
    const shown = rows.filter((row) => period === "all" || `${yearOf(row.x)}` === period);
    const count = Math.min(Math.floor(chartWidth() / 130), shown.length);
    const isShort = shown.at(-1).x - shown[0].x < 10 * 864e5;
    const name = (time) => new Date(time).toISOString().slice(0, isShort ? 16 : 10).replace("T", " ");
    const ticks = Array.from({ length: count }, (_, j) => shown[Math.floor((j + 0.5) * shown.length / count)].x).map((time) => [time, name(time)]);
    return bandChart(shown, { ticks, unit: "m³/s", caption: `The hydrograph, with its ${data.level}% interval`, label: "The hydrograph" });
  }

  function hydrographParts(k) {
    const row = data.withHydrograph.indexOf(k);
    if (row < 0) {
      const some = data.withHydrograph.slice(0, 3).map((shape) => data.ids[shape]).join(", ");
      return [element("p", `This page holds the hydrographs of ${data.withHydrograph.length} catchments, such as ${some}. The series file has them all.`, { class: "hint" })];
    }
    const rows = unpacked("series", row, data.largestFlow[row], data.steps, names).map((values, j) => ({ x: times[j], ...values }));
    if (years.length < 2) return [hydrograph(rows)];
    const choice = element("select", [element("option", "The whole period", { value: "all" }), ...years.map((year) => element("option", `${year}`))], { "aria-label": "The year to show" });
    choice.value = period;
    choice.onchange = () => { period = choice.value; showUnit(k); };
    return [element("div", choice), hydrograph(rows)];
  }

  function curveParts(k) {
    if (!data.largestCurve.length) return [];
    const rows = unpacked("curves", k, data.largestCurve[k], data.exceeded.length, names).map((values, j) => ({ x: data.exceeded[j], ...values }));
    for (const row of rows) for (const name of names) if (row[name] !== null) row[name] **= 2;
    const ticks = [5, 25, 50, 75, 95].map((percent) => [percent, `${percent}%`]);
    const chart = bandChart(rows, { ticks, unit: "m³/s", caption: "The duration curve: how often each flow is exceeded", label: "The duration curve", isLog: true });
    return [chart, bandTable(rows, "The duration curve as a table", "Exceeded (%)", "m³/s")];
  }

  return (k) => {
    const v = data.values, discharge = (depth) => text(depth * v.discharge_per_depth[k]);
    const facts = [
      fact(text(v.discharge_m3s[k]), "m³/s on average"),
      fact(discharge(v.high[k]), "m³/s, exceeded 5% of the time"),
      fact(discharge(v.low[k]), "m³/s, exceeded 95% of the time"),
      fact(text(v.area[k]), "km² drain to it"),
    ];
    $("unit").replaceChildren(element("h3", `Catchment ${data.ids[k]}`), element("div", facts, { class: "facts" }), ...hydrographParts(k), ...curveParts(k));
  };
})();
showUnit(data.withHydrograph[Math.floor(data.withHydrograph.length / 2)] ?? 0);
