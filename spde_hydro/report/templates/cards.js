// What the cards under a map share: the page's data, and the making of elements, tables and charts.
const $ = (id) => document.getElementById(id);
const data = JSON.parse($("data").textContent);
const text = (value) => value.toLocaleString("en", Math.abs(value) < 1000 ? { maximumSignificantDigits: 3 } : { maximumFractionDigits: 0 });

function element(tag, content = [], attributes = {}) {
  const isDrawn = ["svg", "polygon", "polyline", "path", "line", "circle", "text"].includes(tag);
  const made = isDrawn ? document.createElementNS("http://www.w3.org/2000/svg", tag) : document.createElement(tag);
  Object.entries(attributes).forEach(([name, value]) => made.setAttribute(name, value));
  made.append(...[content].flat());
  return made;
}

const fact = (value, meaning) => element("div", [element("b", value), meaning]);

// One row of what Packed holds: so many points, each with a value for each of the names.
function unpacked(id, row, largest, count, names) {
  const first = 2 * row * count * names.length, last = first + 2 * count * names.length;
  // Four characters of base 64 hold three bytes.
  const decoded = atob($(id).textContent.slice(4 * Math.floor(first / 3), 4 * Math.ceil(last / 3)));
  const view = new DataView(Uint8Array.from(decoded, (c) => c.charCodeAt(0)).buffer, first % 3);
  const at = (place) => view.getInt16(2 * place, true) === -32768 ? null : view.getInt16(2 * place, true) * largest / 32767;
  return Array.from({ length: count }, (_, j) => Object.fromEntries(names.map((name, c) => [name, at(j * names.length + c)])));
}

function evenTicks(least, most) {
  const decade = 10 ** Math.floor(Math.log10((most - least) / 5));
  const step = decade * [1, 2, 5, 10].find((factor) => (most - least) / (factor * decade) <= 5), ticks = [];
  for (let k = Math.ceil(least / step); k * step <= most; k++) ticks.push(k * step || 0);
  return ticks;
}

function logTicks(least, most) {
  const ticks = [], factors = most / least < 50 ? [1, 2, 5] : [1];
  for (let power = Math.floor(Math.log10(least)); 10 ** power <= most; power++) ticks.push(...factors.map((factor) => factor * 10 ** power));
  return ticks.filter((tick) => tick >= least && tick <= most);
}

const chartWidth = () => Math.max(280, Math.min($("unit").clientWidth - 32, 900));

// Rows with x, mean, lower, upper and perhaps observed. The ticks are pairs of an x and its label, and dots have an x and a value.
function bandChart(rows, { ticks, unit, caption, label, isLog = false, dots = [] }) {
  const width = chartWidth(), height = isLog ? 230 : 190;
  const most = rows.reduce((top, row) => Math.max(top, row.upper, row.observed ?? 0), Math.max(0, ...dots.map((dot) => dot.value))) || 1;
  const lowest = rows.reduce((bottom, row) => Math.min(bottom, row.lower, row.observed ?? most), most);
  const least = isLog ? Math.min(Math.max(lowest, most / 1e4), most / 2) : Math.min(0, lowest);
  const along = isLog ? (value) => Math.log(Math.max(value, least)) : (value) => value;
  const left = Math.min(rows[0].x, ...dots.map((dot) => dot.x)), right = Math.max(rows.at(-1).x, ...dots.map((dot) => dot.x));
  const x = (value) => (64 + (width - 84) * (value - left) / (right - left || 1)).toFixed(1);
  const y = (value) => height - 36 - (height - 48) * (along(value) - along(least)) / (along(most) - along(least));
  const line = (name) => rows.map((row) => `${x(row.x)},${y(row[name]).toFixed(1)}`);
  const parts = [element("polygon", [], { class: "band", points: [...line("lower"), ...line("upper").reverse()].join(" ") })];
  for (const tick of isLog ? logTicks(least, most) : evenTicks(least, most)) {
    parts.push(element("line", [], { x1: 64, x2: width - 20, y1: y(tick), y2: y(tick) }));
    parts.push(element("text", text(tick), { x: 58, y: y(tick) + 4, "text-anchor": "end" }));
  }
  for (const [place, name] of ticks) parts.push(element("text", name, { x: x(place), y: height - 20, "text-anchor": "middle" }));
  parts.push(element("polyline", [], { points: line("mean").join(" ") }));
  const isObserved = (row) => (row?.observed ?? null) !== null;
  if (rows.some(isObserved)) {
    const steps = rows.map((row, j) => isObserved(row) ? `${isObserved(rows[j - 1]) ? "L" : "M"}${x(row.x)},${y(row.observed).toFixed(1)}` : "");
    parts.push(element("path", [], { class: "observed", d: steps.join("") }));
  }
  for (const dot of dots) parts.push(element("circle", [], { cx: x(dot.x), cy: y(dot.value).toFixed(1), r: 2.5 }));
  parts.push(element("text", unit, { transform: `translate(12 ${(height - 24) / 2}) rotate(-90)`, "text-anchor": "middle" }));
  parts.push(element("text", caption, { x: width / 2 + 22, y: height - 3, "text-anchor": "middle" }));
  return element("svg", parts, { viewBox: `0 0 ${width} ${height}`, width, role: "img", "aria-label": label });
}

// The same rows, folded away under a summary.
function bandTable(rows, summary, heading, unit) {
  const cells = (tag, values) => element("tr", values.map((value) => element(tag, value, { class: "n" })));
  const head = element("thead", cells("th", [heading, `Estimate (${unit})`, `${data.level}% interval`]));
  const body = rows.map((row) => cells("td", [`${row.x}`, text(row.mean), `${text(row.lower)} to ${text(row.upper)}`]));
  return element("details", [element("summary", summary), element("table", [head, ...body])]);
}
