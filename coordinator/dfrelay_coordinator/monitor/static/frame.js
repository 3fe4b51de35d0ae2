// The frame: a row for each node, with the slots in which it sends and those in which it listens.

const MOST_FRAME_ROWS = 1000; // More leave out fewer nodes, and slow each refresh.
const MOST_ROOMY_ROWS = 24; // Beyond this, rows are thinner, so that more are in view.
const MOST_IN_LEGEND = 12; // More cannot be told apart by colour.
const MOST_NAME_LETTERS = 12; // More cut fewer names short, and take room from the slots.
const LISTENING_HEIGHT = 0.34; // Taller shows its colour better, and looks more like sending.
const WIDEST_SLOT = 16; // Pixels. Zooming further would only mean more scrolling.
const SLOT_TICK_ROOM = 44; // Pixels. Less gives more ticks, until their numbers touch.

class FrameChart {
  constructor() {
    Object.assign(this, { view: byId("frame-view"), zoom: 1, pointer: null, byFinger: false });
    byId("slots-in").onclick = () => this.stretch(2);
    byId("slots-out").onclick = () => this.stretch(1 / 2);
    // A finger does not hover, so a tap reads out too.
    this.view.onpointermove = this.view.onpointerdown = (event) => {
      this.byFinger = event.pointerType === "touch";
      this.point([event.clientX, event.clientY]);
    };
    this.view.onpointerleave = (event) => event.pointerType === "touch" || this.point(null);
    // A mouse still points at something after a scroll. A finger has left.
    document.addEventListener("scroll", () => this.point(this.byFinger ? null : this.pointer), true);
    new ResizeObserver(() => this.drawAxis()).observe(this.view);
  }

  stretch(factor) {
    const { view, zoom } = this;
    if (factor > 1 && view.scrollWidth > WIDEST_SLOT * this.state.slots) return;
    this.zoom = Math.max(zoom * factor, 1);
    const left = (view.scrollLeft * this.zoom) / zoom;
    byId("frame-sheet").style.width = `${100 * this.zoom}%`;
    view.scrollLeft = left;
    this.drawAxis();
  }

  draw(state, focus) {
    Object.assign(this, { state, focus, colours: streamColours(state) });
    this.byNode = grouped(state.transmissions, (each) => [each.sender, ...each.listeners]);
    const names = this.names();
    const letters = Math.min(largest([4, ...names.map((name) => name.length)]), MOST_NAME_LETTERS);
    this.view.style.setProperty("--names", `${letters + 2}ch`);
    this.view.classList.toggle("crowded", names.length > MOST_ROOMY_ROWS);
    patch(byId("frame-rows"), names.slice(0, MOST_FRAME_ROWS).map((name) => this.row(name)));

    const cut = names.length > MOST_FRAME_ROWS ? `; the first ${whole(MOST_FRAME_ROWS)} are shown` : "";
    patch(byId("frame-note"), [`${counted(state.slots, "slot")} by ${counted(names.length, "node")}${cut}`]);
    const carried = [...focus.streams.values()].filter((stream) => stream.routes.length);
    const legend = carried.map(({ name }) => nameButton(name, swatch(this.colours.get(name))));
    patch(byId("frame-streams"), some(legend, MOST_IN_LEGEND));
    this.drawAxis();
    this.point(this.pointer);
  }

  // By name with the idle ones last, or along the routes if there is only one stream.
  names() {
    const found = this.state.nodes.map((node) => node.name).filter(this.focus.has);
    const streams = [...this.focus.streams.values()];
    if (streams.length === 1) return [...new Set([...nodesOf(streams[0]), ...found])];
    return found.sort((a, b) => this.byNode.has(b) - this.byNode.has(a) || naturally(a, b));
  }

  row(name) {
    const bands = (this.byNode.get(name) ?? []).map(({ stream, sender, slots }) => {
      const [kind, height] = sender === name ? ["sending", 1] : ["listening", LISTENING_HEIGHT];
      const look = this.focus.streams.has(stream) ? kind : `${kind} faded`;
      return band(slots, { class: look, color: this.colours.get(stream) }, "", height);
    });
    return html("div", { "data-node": name }, nameButton(name), strip(this.state.slots, bands));
  }

  drawAxis() {
    if (!this.state) return;
    const { slots } = this.state;
    const room = byId("frame-rows").querySelector("svg")?.getBoundingClientRect().width;
    if (!room) return patch(byId("frame-axis"), []);
    const step = Math.max(roundStep((slots * SLOT_TICK_ROOM) / room), 1);
    const ticks = multiples(step, 0, Math.max(slots - step / 2, 0)).flatMap((slot) => {
      const x = `${(100 * slot) / slots}%`;
      return [svg("rect", { x, y: 4, width: 1, height: 14 }), svg("text", { x, dx: 4, y: 13 }, whole(slot))];
    });
    patch(byId("frame-axis"), [html("span", {}, "slot"), svg("svg", {}, ...ticks)]);
  }

  point(pointer) {
    this.pointer = pointer;
    const readout = byId("frame-readout");
    const under = pointer && document.elementFromPoint(...pointer)?.closest("#frame-rows svg");
    if (!under) return showOrHide(readout, []);
    const [[x, y], { left, width }] = [pointer, under.getBoundingClientRect()];
    const slot = Math.floor(((x - left) / width) * this.state.slots);
    const lines = this.describe(under.parentNode.dataset.node, Math.min(Math.max(slot, 0), this.state.slots - 1));
    showOrHide(readout, lines.map((line) => html("div", {}, ...[line].flat())));
    const across = Math.max(Math.min(x + 12, document.documentElement.clientWidth - readout.offsetWidth), 0);
    Object.assign(readout.style, { left: `${across}px`, top: `${y - readout.offsetHeight - 10}px` });
  }

  describe(name, slot) {
    const covers = ([start, stop]) => start <= slot && slot < stop;
    const found = this.byNode.get(name)?.find((each) => each.slots.some(covers));
    if (!found) return [`slot ${slot}: ${name} is idle`];
    const { stream, control, sender, listeners, slots, dbm: level, mode_mbps: mode } = found;
    const [start, stop] = slots.find(covers);
    const action = sender === name ? `sends to ${listeners.join(" and ")}` : `listens to ${sender}`;
    return [
      `${stop - start > 1 ? `slots ${start} to ${stop - 1}` : `slot ${start}`}: ${name} ${action}`,
      [swatch(this.colours.get(stream)), `${stream}, in cell ${control}`],
      `sent at ${tenths(level)} dBm${mode ? `, in the ${+mode.toPrecision(4)} Mbit/s mode` : ""}`,
    ];
  }
}
