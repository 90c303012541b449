// The card of one catchment: its mean, interval, discharge and years. It defines showUnit for the map.
const $ = (id) => document.getElementById(id);
const data = JSON.parse($("data").textContent);
const text = (value) => value.toLocaleString("en", Math.abs(value) < 1000 ? { maximumSignificantDigits: 3 } : { maximumFractionDigits: 0 });

const showUnit = (() => {
  function element(tag, content = [], attributes = {}) {
    const isDrawn = ["svg", "polygon", "polyline", "line", "text"].includes(tag);
    const made = isDrawn ? document.createElementNS("http://www.w3.org/2000/svg", tag) : document.createElement(tag);
    Object.entries(attributes).forEach(([name, value]) => made.setAttribute(name, value));
    made.append(...[content].flat());
    return made;
  }

  // Each year is three 16-bit shares of the catchment's largest value, so eight characters of base 64.
  function yearsOf(k) {
    const size = 8 * data.years.length, bytes = Uint8Array.from(atob($("annual").textContent.slice(k * size, (k + 1) * size)), (c) => c.charCodeAt(0));
    const view = new DataView(bytes.buffer), at = (place) => view.getInt16(2 * place, true) * data.largest[k] / 32767;
    return data.years.map((year, j) => ({ year, mean: at(3 * j), lower: at(3 * j + 1), upper: at(3 * j + 2) }));
  }

  function chart(rows) {
    const width = Math.max(280, Math.min($("unit").clientWidth - 32, 900)), height = 190;
    const least = Math.min(0, ...rows.map((row) => row.lower)), most = Math.max(...rows.map((row) => row.upper)) || 1;
    const x = (j) => 64 + (width - 84) * j / (rows.length - 1), y = (value) => height - 36 - (height - 48) * (value - least) / (most - least);
    const line = (name) => rows.map((row, j) => `${x(j)},${y(row[name])}`);
    const decade = 10 ** Math.floor(Math.log10((most - least) / 5)), step = decade * [1, 2, 5, 10].find((own) => (most - least) / (own * decade) <= 5);
    const parts = [element("polygon", [], { class: "band", points: [...line("lower"), ...line("upper").reverse()].join(" ") })];
    for (let k = Math.ceil(least / step); k * step <= most; k++) {
      parts.push(element("line", [], { x1: 64, x2: width - 20, y1: y(k * step), y2: y(k * step) }));
      parts.push(element("text", text(k * step || 0), { x: 58, y: y(k * step) + 4, "text-anchor": "end" }));
    }
    const every = [1, 2, 5, 10, 20, 50, 100, 500].find((own) => rows.length / own <= width / 70);
    rows.forEach((row, j) => row.year % every || parts.push(element("text", `${row.year}`, { x: x(j), y: height - 20, "text-anchor": "middle" })));
    parts.push(element("polyline", [], { points: line("mean").join(" ") }));
    parts.push(element("text", data.unit, { transform: `translate(12 ${(height - 24) / 2}) rotate(-90)`, "text-anchor": "middle" }));
    parts.push(element("text", `Each year, with its ${data.level}% interval`, { x: width / 2 + 22, y: height - 3, "text-anchor": "middle" }));
    return element("svg", parts, { viewBox: `0 0 ${width} ${height}`, width, role: "img", "aria-label": "The estimate in each year" });
  }

  function table(rows) {
    const cells = (tag, values) => element("tr", values.map((value) => element(tag, value, { class: "n" })));
    const head = element("thead", cells("th", ["Year", `Estimate (${data.unit})`, `${data.level}% interval`]));
    const body = rows.map((row) => cells("td", [`${row.year}`, text(row.mean), `${text(row.lower)} to ${text(row.upper)}`]));
    return element("details", [element("summary", "The years as a table"), element("table", [head, ...body])]);
  }

  return (k) => {
    const v = data.values, fact = (value, meaning) => element("div", [element("b", value), meaning]);
    const facts = [fact(text(v.mean[k]), `${data.unit} on average`), fact(`${text(v.lower[k])} to ${text(v.upper[k])}`, `${data.unit}, the ${data.level}% interval`)];
    if (v.discharge_m3s[k] !== null) facts.push(fact(text(v.discharge_m3s[k]), "m³/s of discharge"));
    facts.push(fact(text(v.area[k]), "km² drain to it"));
    const rows = data.years.length ? yearsOf(k) : [];
    $("unit").replaceChildren(element("h3", `Catchment ${data.ids[k]}`), element("div", facts, { class: "facts" }), ...(rows.length ? [chart(rows), table(rows)] : []));
  };
})();
