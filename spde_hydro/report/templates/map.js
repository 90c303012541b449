// The zoomable map. While it is being moved, the last picture is shifted instead of drawn again.
(() => {
  const canvas = $("map"), pen = canvas.getContext("2d"), still = document.createElement("canvas");

  function decode(rings) {
    const path = new Path2D(), box = [Infinity, Infinity, -Infinity, -Infinity];
    for (const ring of rings) {
      for (let k = 0, x = 0, y = 0; k < ring.length; k += 2) {
        x += ring[k];
        y += ring[k + 1];
        k ? path.lineTo(x, y) : path.moveTo(x, y);
        box[0] = Math.min(box[0], x); box[1] = Math.min(box[1], y);
        box[2] = Math.max(box[2], x); box[3] = Math.max(box[3], y);
      }
    }
    return { path, box };
  }
  const shapes = data.shapes.map(decode), rivers = data.rivers.map(decode);
  let layer, view, drawn, timer, grip, pressed, picked = -1;

  function colour(target) {
    const value = data.values[layer.column][target];
    let k = 0;
    while (k < layer.colours.length - 1 && value >= layer.breaks[k + 1]) k++;
    return value === null ? "#ccc" : layer.colours[k];
  }

  function draw() {
    const ratio = devicePixelRatio, width = canvas.clientWidth, height = canvas.clientHeight, s = view.scale;
    canvas.width = still.width = width * ratio;
    canvas.height = still.height = height * ratio;
    const visible = ({ box }) => box[2] * s + view.x > 0 && box[0] * s + view.x < width && box[3] * s + view.y > 0 && box[1] * s + view.y < height;
    const onRivers = rivers.length && layer.column !== "local_mean";
    pen.setTransform(ratio * s, 0, 0, ratio * s, ratio * view.x, ratio * view.y);
    pen.lineJoin = pen.lineCap = "round";
    pen.lineWidth = 0.7 / s;
    shapes.forEach((shape, k) => {
      if (!visible(shape)) return;
      pen.fillStyle = pen.strokeStyle = onRivers ? "#e9edf0" : colour(k);
      pen.fill(shape.path, "evenodd");
      if ((shape.box[2] - shape.box[0]) * s > 40 || shapes.length < 600) pen.strokeStyle = onRivers ? "#fff" : "#22303c55";
      if (shapes.length < 30000) pen.stroke(shape.path);
    });
    const largest = data.values.area.reduce((a, b) => Math.max(a, b));
    for (const casing of onRivers ? [0.9, 0] : [0]) {
      rivers.forEach((river, k) => {
        if (!visible(river)) return;
        const target = data.riverTargets[k], size = (data.values.area[target] / largest) ** 0.4;
        pen.strokeStyle = casing ? "#7d8b97" : onRivers ? colour(target) : "#22303c66";
        pen.lineWidth = (onRivers ? 1.8 + 4.5 * size + casing : 0.3 + 1.5 * size) / s;
        pen.stroke(river.path);
      });
    }
    if (picked >= 0) {
      for (const [strokeStyle, wide] of [["#fff", 5], ["#d1651b", 2.5]]) Object.assign(pen, { strokeStyle, lineWidth: wide / s }).stroke(shapes[picked].path);
    }
    pen.setTransform(ratio, 0, 0, ratio, 0, 0);
    if ($("show-gauges").checked) data.gauges.forEach(drawGauge);
    drawScale(height);
    still.getContext("2d").drawImage(canvas, 0, 0);
    drawn = { ...view };
    canvas.dataset.scale = s;
  }

  function drawGauge(gauge) {
    const x = gauge.x * view.scale + view.x, y = gauge.y * view.scale + view.y;
    pen.beginPath();
    if (gauge.suspect) [[0, -7], [6, 5], [-6, 5]].forEach(([dx, dy]) => pen.lineTo(x + dx, y + dy));
    else pen.arc(x, y, data.gauges.length > 300 ? 1.6 : 3, 0, 2 * Math.PI);
    pen.closePath();
    Object.assign(pen, { fillStyle: gauge.suspect ? "#d62828" : "#fff", strokeStyle: "#22303c", lineWidth: 0.9 });
    pen.fill();
    pen.stroke();
  }

  function drawScale(height) {
    const kmPerPixel = data.metres / view.scale / 1000, decade = 10 ** Math.floor(Math.log10(140 * kmPerPixel));
    const km = decade * [5, 2, 1].find((step) => step * decade <= 140 * kmPerPixel);
    Object.assign(pen, { fillStyle: "#22303c", font: "12px sans-serif" });
    pen.fillRect(14, height - 16, km / kmPerPixel, 3);
    pen.fillText(`${text(km)} km`, 14, height - 22);
  }

  function moved() {
    const ratio = devicePixelRatio, zoom = view.scale / drawn.scale;
    pen.resetTransform();
    pen.clearRect(0, 0, canvas.width, canvas.height);
    pen.drawImage(still, ratio * (view.x - zoom * drawn.x), ratio * (view.y - zoom * drawn.y), zoom * still.width, zoom * still.height);
    clearTimeout(timer);
    timer = setTimeout(draw, 120);
  }

  function zoom(factor, x = canvas.clientWidth / 2, y = canvas.clientHeight / 2) {
    factor = Math.min(Math.max(factor, 0.005 / view.scale), 8 / view.scale);
    view = { scale: view.scale * factor, x: x + (view.x - x) * factor, y: y + (view.y - y) * factor };
    moved();
  }

  function reset() {
    const width = canvas.clientWidth, height = canvas.clientHeight;
    const scale = 0.94 * Math.min(width / data.size[0], height / data.size[1]);
    view = { scale, x: (width - scale * data.size[0]) / 2, y: (height - scale * data.size[1]) / 2 };
    draw();
  }

  function shapeAt(px, py) {
    const x = (px - view.x) / view.scale, y = (py - view.y) / view.scale;
    pen.resetTransform();
    return shapes.findLastIndex(({ box, path }) => x >= box[0] && x <= box[2] && y >= box[1] && y <= box[3] && pen.isPointInPath(path, x, y, "evenodd"));
  }

  function pick(k, reveal = true) {
    if (k < 0 || data.values.mean[k] === null) return;
    showUnit(picked = k);
    draw();
    if (reveal) $("unit").querySelector(".facts").scrollIntoView({ block: "nearest", behavior: "smooth" });
  }

  // An id of a catchment, or else of a gauge, whose catchment is shown if it is on the map.
  function find(event) {
    const wanted = $("search").value.trim(), plain = (id) => id.toLowerCase().replace(/^0+/, "");
    const gauge = data.gauges.find(({ id }) => plain(id) === plain(wanted));
    const k = [data.ids.indexOf(wanted), data.ids.findIndex((id) => plain(id) === plain(wanted)), gauge?.shape].find((own) => own >= 0);
    if (k === undefined) {
      if (wanted && event.type === "change") $("unit").textContent = `No catchment on this map has the id “${wanted}”.`;
      return;
    }
    const [west, north, east, south] = shapes[k].box, width = canvas.clientWidth, height = canvas.clientHeight;
    const whole = 0.94 * Math.min(width / data.size[0], height / data.size[1]);
    const scale = Math.max(whole, Math.min(0.04 * width / Math.max(east - west, south - north), 8));
    view = { scale, x: (width - scale * (west + east)) / 2, y: (height - scale * (north + south)) / 2 };
    pick(k, event.type === "change");
  }

  function describe(px, py) {
    const x = (px - view.x) / view.scale, y = (py - view.y) / view.scale, v = data.values, unit = data.unit;
    const gauge = $("show-gauges").checked && data.gauges.find((g) => Math.hypot(g.x - x, g.y - y) * view.scale < 5);
    if (gauge) return [`Gauge ${gauge.id}${gauge.suspect ? " (suspect)" : ""}`, `Observed ${text(gauge.observed)} ${unit}`, `${gauge.years} value${gauge.years > 1 ? "s" : ""}`];
    const k = shapeAt(px, py);
    if (k < 0 || v.mean[k] === null) return [];
    const lines = [data.ids[k], `${text(v.mean[k])} ${unit}`];
    if (v.lower) lines.push(`${data.level}% interval: ${text(v.lower[k])} to ${text(v.upper[k])}`);
    lines.push(`${text(v.area[k])} km²` + (v.discharge_m3s[k] === null ? "" : `, ${text(v.discharge_m3s[k])} m³/s`));
    if (v.local_mean) lines.push(`Made locally: ${text(v.local_mean[k])} ${unit}`);
    return lines;
  }

  const exact = (value) => value.toLocaleString("en", { maximumSignificantDigits: 8 });

  function choose(chosen) {
    layer = chosen;
    [...$("layers").children].forEach((button, k) => button.setAttribute("aria-pressed", data.layers[k] === layer));
    $("legend-title").textContent = `${layer.legend} (${data.unit})`;
    $("legend").replaceChildren(...layer.colours.map((fill, k) => {
      const span = document.createElement("span");
      span.style.borderColor = fill;
      span.textContent = `${exact(layer.breaks[k])} – ${exact(layer.breaks[k + 1])}`;
      return span;
    }));
  }

  for (const each of data.layers) {
    const button = Object.assign(document.createElement("button"), { textContent: each.title, onclick: () => { choose(each); draw(); } });
    $("layers").append(button);
  }
  canvas.addEventListener("wheel", (event) => { event.preventDefault(); zoom(event.deltaY < 0 ? 1.25 : 0.8, event.offsetX, event.offsetY); }, { passive: false });
  canvas.onpointerdown = (event) => { pressed = event; grip = [event.offsetX - view.x, event.offsetY - view.y]; };
  canvas.onclick = (event) => {
    if (!pressed || Math.hypot(event.clientX - pressed.clientX, event.clientY - pressed.clientY) < 5) pick(shapeAt(event.offsetX, event.offsetY));
  };
  canvas.onpointerup = canvas.onpointerleave = canvas.onpointercancel = () => { grip = null; $("tip").style.display = "none"; };
  canvas.onpointermove = ({ offsetX: x, offsetY: y }) => {
    const tip = $("tip"), lines = grip ? [] : describe(x, y);
    tip.textContent = lines.join("\n");
    tip.style.display = lines.length ? "block" : "none";
    tip.style.left = `${x + 14 + tip.offsetWidth > canvas.clientWidth ? x - 14 - tip.offsetWidth : x + 14}px`;
    tip.style.top = `${Math.min(y + 14, canvas.clientHeight - tip.offsetHeight)}px`;
    if (grip) { view = { ...view, x: x - grip[0], y: y - grip[1] }; moved(); }
  };
  $("zoom-in").onclick = () => zoom(1.6);
  $("zoom-out").onclick = () => zoom(1 / 1.6);
  $("reset").onclick = reset;
  // A phone resizes the window as it scrolls, which must not undo a zoom.
  window.onresize = () => { if (Math.abs(canvas.width - canvas.clientWidth * devicePixelRatio) > 1) reset(); };
  $("search").oninput = $("search").onchange = find;
  $("show-gauges").onchange = draw;
  choose(data.layers[0]);
  reset();
  canvas.dataset.ready = performance.now();
})();
