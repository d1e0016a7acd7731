// A scatter plot of a table's rows on a canvas, on which rows can be ringed, named and picked.

const MARGINS = {left: 54, right: 12, top: 24, bottom: 40}, INK = "#1f2328", FONT = "12px system-ui, sans-serif";
const MOST_RINGS = 2000, MOST_NAMES = 25, LONGEST_NAME = 30;
// How near the pointer must be to a point, in pixels.
const REACH = 12;

function showTip(text, event) {
  const tip = document.getElementById("tip");
  tip.hidden = text === null;
  if (text === null) return;
  tip.textContent = legible(text);
  tip.style.left = "0";
  tip.style.left = `${Math.max(0, Math.min(event.clientX + 12, innerWidth - tip.offsetWidth - 20))}px`;
  tip.style.top = `${event.clientY - 28}px`;
}

// The values of a column along an axis, their limits, and its ticks.
function scaled(column, {scale, dashes}) {
  const valueAt = scale === "-log10" ? row => -column.log10(row) : column.number;
  let values = Float64Array.from({length: column.length}, (_, row) => valueAt(row));
  if (scale === "log") {
    // 0 stands just below the smallest other value.
    const floor = values.reduce((least, value) => value > 0 ? Math.min(least, value) : least, 1);
    values = values.map(value => Math.log10(Math.max(value, floor / 2)));
  }
  let low = Infinity, high = -Infinity;
  for (const value of values) if (Number.isFinite(value)) [low, high] = [Math.min(low, value), Math.max(high, value)];
  if (low > high) low = high = 0;
  // A p-value that was rounded to 0 stands level with the smallest other.
  values = values.map(value => value === Infinity ? high : value);
  low = Math.min(low, ...dashes);
  high = Math.max(high, ...dashes);
  const margin = 0.04 * (high - low) || 1;
  low -= margin;
  high += margin;
  return {values, low, high, ticks: ticksBetween(low, high, scale)};
}

// Four to eight, at round numbers, as [place, text].
function ticksBetween(low, high, scale) {
  const rough = (high - low) / 8, power = 10 ** Math.floor(Math.log10(rough));
  const roundStep = power * [1, 2, 5, 10].find(times => times * power >= rough);
  const step = scale === "log" && high - low > 2 ? Math.ceil(rough) : roundStep;
  const ticks = [];
  for (let k = Math.ceil(low / step); k * step <= high && ticks.length < 12; k++) {
    const shown = scale === "log" ? (10 ** (k * step)).toPrecision(2) : (k * step).toPrecision(6);
    ticks.push([k * step, String(Number(shown))]);
  }
  return ticks;
}

function pointSize(count) {
  if (count > 20000) return 2;
  return count > 500 ? 3 : 6;
}

class Chart {
  // `nameOf` gives a row's name, and `pick` is told of a row that was clicked.
  constructor(parent, spec, nameOf, pick) {
    Object.assign(this, {spec, nameOf, marked: [], named: []});
    this.canvas = parent.appendChild(document.createElement("canvas"));
    this.canvas.setAttribute("role", "img");
    this.canvas.setAttribute("aria-label", `${spec.title}: ${spec.y.label} against ${spec.x.label}`);
    this.canvas.addEventListener("mousemove", event => {
      const row = this.nearest(event);
      showTip(row === null ? null : nameOf(row), event);
    });
    this.canvas.addEventListener("mouseleave", () => showTip(null));
    this.canvas.addEventListener("click", event => {
      const row = this.nearest(event);
      if (row !== null) pick(row);
    });
    new ResizeObserver(() => {
      if (this.x && this.canvas.clientWidth !== this.width) this.layOut();
    }).observe(this.canvas);
  }

  // `layers` are [name, colour, rows], the lowest first.
  show(xColumn, yColumn, layers) {
    this.x = scaled(xColumn, this.spec.x);
    this.y = scaled(yColumn, this.spec.y);
    this.layers = layers;
    this.layOut();
  }

  mark(marked, named) {
    Object.assign(this, {marked, named});
    this.redraw();
  }

  across(value) {
    return MARGINS.left + (value - this.x.low) / (this.x.high - this.x.low) * (this.width - MARGINS.left - MARGINS.right);
  }

  down(value) {
    return MARGINS.top + (this.y.high - value) / (this.y.high - this.y.low) * (this.height - MARGINS.top - MARGINS.bottom);
  }

  place(row) {
    return [this.across(this.x.values[row]), this.down(this.y.values[row])];
  }

  nearest(event) {
    if (!this.x) return null;
    const box = this.canvas.getBoundingClientRect(), x = event.clientX - box.left, y = event.clientY - box.top;
    let found = null, least = REACH ** 2;
    for (let row = 0; row < this.x.values.length; row++) {
      const gap = (this.across(this.x.values[row]) - x) ** 2 + (this.down(this.y.values[row]) - y) ** 2;
      if (gap < least) [found, least] = [row, gap];
    }
    return found;
  }

  // The cloud is drawn once, so that each search only copies it and adds its rings.
  layOut() {
    [this.width, this.height] = [this.canvas.clientWidth, this.canvas.clientHeight];
    this.cloud = document.createElement("canvas");
    for (const canvas of [this.canvas, this.cloud]) {
      canvas.width = Math.max(1, this.width * devicePixelRatio);
      canvas.height = Math.max(1, this.height * devicePixelRatio);
      canvas.getContext("2d").scale(devicePixelRatio, devicePixelRatio);
      canvas.getContext("2d").font = FONT;
    }
    const pen = this.cloud.getContext("2d"), size = pointSize(this.x.values.length);
    this.drawAxes(pen);
    pen.globalAlpha = 0.75;
    for (const [, colour, rows] of this.layers) {
      pen.fillStyle = colour;
      for (const row of rows) {
        pen.fillRect(this.across(this.x.values[row]) - size / 2, this.down(this.y.values[row]) - size / 2, size, size);
      }
    }
    this.drawDashes(pen);
    this.redraw();
  }

  drawDashes(pen) {
    pen.beginPath();
    for (const value of this.spec.x.dashes) {
      pen.moveTo(this.across(value), MARGINS.top);
      pen.lineTo(this.across(value), this.height - MARGINS.bottom);
    }
    for (const value of this.spec.y.dashes) {
      pen.moveTo(MARGINS.left, this.down(value));
      pen.lineTo(this.width - MARGINS.right, this.down(value));
    }
    pen.strokeStyle = INK;
    pen.setLineDash([5, 3]);
    pen.stroke();
  }

  drawAxes(pen) {
    const bottom = this.height - MARGINS.bottom, right = this.width - MARGINS.right;
    const write = (text, x, y, align, colour = INK) => {
      Object.assign(pen, {fillStyle: colour, textAlign: align, textBaseline: "middle"});
      pen.fillText(text, x, y);
    };
    for (const [value, text] of this.x.ticks) {
      write(text, this.across(value), bottom + 11, "center");
      pen.fillStyle = text === "0" ? "#afb8c1" : "#eaeef2";
      pen.fillRect(this.across(value), MARGINS.top, 1, bottom - MARGINS.top);
    }
    for (const [value, text] of this.y.ticks) {
      write(text, MARGINS.left - 5, this.down(value), "right");
      pen.fillStyle = text === "0" ? "#afb8c1" : "#eaeef2";
      pen.fillRect(MARGINS.left, this.down(value), right - MARGINS.left, 1);
    }
    write(this.spec.x.label, (MARGINS.left + right) / 2, bottom + 30, "center");
    write(this.spec.title, 0, 10, "left");
    let end = right;
    for (const [name, colour, rows] of [...this.layers].reverse()) {
      const width = pen.measureText(`\u25A0 ${name}`).width;
      if (!name || !rows.length || end - width < pen.measureText(this.spec.title).width + 8) continue;
      write(`\u25A0 ${name}`, end, 10, "right", colour);
      end -= width + 10;
    }
    pen.save();
    pen.rotate(-Math.PI / 2);
    write(this.spec.y.label, -(MARGINS.top + bottom) / 2, 8, "center");
    pen.restore();
  }

  redraw() {
    const pen = this.canvas.getContext("2d"), taken = [];
    pen.clearRect(0, 0, this.width, this.height);
    pen.globalAlpha = this.marked.length ? 0.4 : 1;
    pen.drawImage(this.cloud, 0, 0, this.width, this.height);
    Object.assign(pen, {globalAlpha: 1, strokeStyle: INK, fillStyle: INK, lineWidth: 1.3, lineJoin: "round"});
    for (const row of this.marked.slice(0, MOST_RINGS)) {
      pen.beginPath();
      pen.arc(...this.place(row), this.marked.length > 100 ? 2.5 : 5, 0, 2 * Math.PI);
      pen.stroke();
    }
    Object.assign(pen, {strokeStyle: "#fff", lineWidth: 3});
    for (const row of this.named.slice(0, MOST_NAMES)) {
      const [x, y] = this.place(row);
      const name = legible([...this.nameOf(row)].slice(0, LONGEST_NAME).join(""));
      const width = pen.measureText(name).width;
      const left = x > this.width / 2 ? x - 7 - width : x + 7;
      const collides = taken.some(other => Math.abs(other.y - y) < 13 && left < other.right && other.left < left + width);
      if (collides || !Number.isFinite(x + y)) continue;
      taken.push({y, left, right: left + width});
      pen.fillRect(x - 1.5, y - 1.5, 3, 3);
      pen.strokeText(name, left, y + 4);
      pen.fillText(name, left, y + 4);
    }
  }
}
