// A line chart on a canvas, with the values under the pointer.

const MARGIN = { left: 46, right: 10, top: 8, bottom: 20 };
const MOST_READ_OUT = 8;

function roundStep(rough) {
  const unit = 10 ** Math.floor(Math.log10(rough));
  return unit * [1, 2, 5, 10].find((factor) => unit * factor >= rough);
}

function multiples(step, low, high) {
  const first = Math.ceil(low / step);
  return Array.from({ length: Math.floor(high / step + 1e-9) - first + 1 }, (_, i) => (first + i) * step);
}

// An axis runs from `low` to `high`, and has `ticks` for a given room, a `label` and perhaps a `warp`.
function linearAxis(high) {
  const step = roundStep((high > 0 ? high : 1) / 5);
  const top = Math.max(Math.ceil(high / step), 1) * step;
  const label = (tick) => (tick && (tick < 1e-3 || tick >= 1e5) ? digits(tick) : `${+tick.toPrecision(6)}`);
  return { low: 0, high: top, ticks: () => multiples(step, 0, top), label };
}

function logAxis(least) {
  const low = Math.max(Math.min(Math.floor(Math.log10(least)), -4), -12);
  return {
    low,
    high: 0,
    warp: (value) => Math.max(Math.log10(Math.max(value, 0)), low),
    ticks: () => multiples(Math.ceil(-low / 5), low, 0),
    label: (tick) => (tick ? `1e${tick}` : "1"),
  };
}

class Chart {
  constructor(parent) {
    this.heading = html("h2");
    this.canvas = html("canvas", { role: "img" });
    this.readout = html("div", { class: "readout", hidden: "" });
    const plot = html("div", { class: "plot" }, this.canvas, this.readout);
    this.section = parent.appendChild(html("section", {}, this.heading, plot));
    this.pointer = null;
    this.canvas.onpointermove = this.canvas.onpointerleave = (event) => {
      this.pointer = event.type === "pointermove" ? event.offsetX : null;
      this.paint();
    };
    new ResizeObserver(() => this.paint()).observe(plot);
  }

  // Each of `lines` has a `name`, a `colour` and one of its `values` for each of `x.at`.
  draw(title, note, x, y, lines) {
    patch(this.heading, [title, html("small", {}, note)]);
    this.canvas.setAttribute("aria-label", title);
    this.content = { x, y, lines };
    this.paint();
  }

  paint() {
    const { clientWidth: width, clientHeight: height } = this.canvas;
    if (!this.content || !width) return;
    Object.assign(this.canvas, { width: width * devicePixelRatio, height: height * devicePixelRatio });
    const pen = this.canvas.getContext("2d");
    pen.scale(devicePixelRatio, devicePixelRatio);
    const { x, y, lines } = this.content;
    const [right, bottom] = [width - MARGIN.right, height - MARGIN.bottom];
    const toX = (at) => MARGIN.left + ((at - x.low) / (x.high - x.low)) * (right - MARGIN.left);
    const toY = (level) => bottom - ((level - y.low) / (y.high - y.low)) * (bottom - MARGIN.top);

    Object.assign(pen, { font: "11px system-ui, sans-serif", textBaseline: "middle", lineJoin: "round" });
    const [rule, ink] = [themeColour("line"), themeColour("muted")];
    for (const tick of y.ticks()) {
      Object.assign(pen, { fillStyle: rule }).fillRect(MARGIN.left, Math.round(toY(tick)), right - MARGIN.left, 1);
      Object.assign(pen, { fillStyle: ink, textAlign: "right" }).fillText(y.label(tick), MARGIN.left - 6, toY(tick));
    }
    pen.textAlign = "center";
    for (const tick of x.ticks(right - MARGIN.left)) {
      const half = pen.measureText(x.label(tick)).width / 2;
      pen.fillRect(Math.round(toX(tick)), bottom, 1, 4);
      pen.fillText(x.label(tick), Math.min(toX(tick), width - half), bottom + 13);
    }

    const across = x.at.map(toX);
    pen.rect(MARGIN.left - 2, MARGIN.top - 2, width, height);
    pen.clip();
    pen.lineWidth = lines.length > MOST_READ_OUT ? 1 : 1.75;
    for (const line of lines) {
      const levels = line.values.map((value) => (value == null ? null : toY(y.warp?.(value) ?? value)));
      this.trace(pen, line, across, levels);
    }
    this.readOut(pen, across, bottom);
  }

  trace(pen, line, across, levels) {
    pen.strokeStyle = line.colour;
    pen.setLineDash(line.dashed ? [5, 4] : []);
    pen.beginPath();
    levels.forEach((level, index) => {
      if (level == null) return;
      // Starting just to the left leaves a mark even for a lone sample.
      if (levels[index - 1] == null) pen.moveTo(across[index] - 2, Math.max(level, -1e3));
      pen.lineTo(across[index], Math.max(level, -1e3));
    });
    pen.stroke();
  }

  readOut(pen, across, bottom) {
    if (this.pointer == null) return showOrHide(this.readout, []);
    const distances = across.map((place) => Math.abs(place - this.pointer));
    const index = distances.indexOf(smallest(distances));
    pen.fillRect(Math.round(across[index]), MARGIN.top, 1, bottom - MARGIN.top);
    const entries = [...this.content.lines]
      .sort((a, b) => b.values[index] - a.values[index])
      .map((line) => [swatch(line.colour), `${line.name} ${digits(line.values[index])}`]);
    const { x } = this.content;
    const rows = [x.describe(x.at[index]), ...some(entries, MOST_READ_OUT)];
    showOrHide(this.readout, rows.map((row) => html("div", {}, ...[row].flat())));
    const onLeft = this.pointer > this.canvas.clientWidth / 2;
    Object.assign(this.readout.style, { left: onLeft ? "0" : "", right: onLeft ? "" : "0" });
  }
}
