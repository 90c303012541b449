// A catchment's growth curve on Gumbel's paper, over its gauge's years if it has one.
function growthParts(k) {
  const { periods, largest, gauges, records } = data.growth;
  const variate = (period) => -Math.log(-Math.log(1 - 1 / period));
  const rows = unpacked("growth", k, largest[k], periods.length, ["mean", "lower", "upper"]);
  const record = records[gauges[k]], values = record?.values ?? [];
  // Gringorten's plotting positions.
  const dots = values.map((value, j) => ({ x: variate((values.length + 0.12) / (values.length - j - 0.44)), value }));
  const ticks = periods.filter((period, j) => period >= 2 && (chartWidth() > 500 || j % 2 === 0)).map((period) => [variate(period), `${period}`]);
  const over = record ? `, and the years of gauge ${record.id}` : "";
  const caption = `Return period in years: the growth curve with its ${data.level}% interval${over}`;
  const onPaper = rows.map((row, j) => ({ x: variate(periods[j]), ...row }));
  const byPeriod = rows.map((row, j) => ({ x: periods[j], ...row }));
  return [
    bandChart(onPaper, { ticks, dots, unit: "times the mean", caption, label: "The growth curve" }),
    bandTable(byPeriod, "The growth curve as a table", "Return period (years)", "times the mean"),
  ];
}
