// The map: nodes where they stand, and the links of each stream's routes as wide as their rates.

const MAP_PADDING = 26;
const MOST_NAMED = 80;
const MOST_NAMED_IF_IDLE = 24; // Among more nodes, the names of idle ones would hide the routes.
const LETTER_WIDTH = 7;

class NetworkMap {
  constructor() {
    this.element = byId("map");
    // The zoom, and the point in the middle; null leaves the whole network in view.
    this.view = null;
    byId("zoom-in").onclick = () => this.zoom(1.6);
    byId("zoom-out").onclick = () => this.zoom(1 / 1.6);
    byId("zoom-fit").onclick = () => this.look(null);
    // The wheel alone has to scroll the page. A pinch arrives as the wheel with Ctrl.
    this.element.onwheel = (event) => {
      if (!event.ctrlKey) return;
      event.preventDefault();
      this.zoom(event.deltaY < 0 ? 1.2 : 1 / 1.2);
    };
    this.element.onpointermove = (event) => {
      if (event.buttons !== 1) return;
      const { x, y, scale } = this.view ?? this.shown;
      this.dragged += Math.hypot(event.movementX, event.movementY);
      this.look({ x: x - event.movementX / scale, y: y + event.movementY / scale, scale });
    };
    // The end of a drag is no click on whatever lies under the pointer.
    this.element.onpointerdown = () => (this.dragged = 0);
    this.element.onclick = (event) => {
      if (this.dragged > 4) event.stopPropagation();
    };
    new ResizeObserver(() => this.paint()).observe(byId("map-frame"));
  }

  zoom(factor) {
    const view = this.view ?? this.shown;
    this.look({ ...view, scale: view.scale * factor });
  }

  look(view) {
    this.view = view;
    cancelAnimationFrame(this.pending);
    this.pending = requestAnimationFrame(() => this.paint());
  }

  draw(state, focus) {
    Object.assign(this, { state, focus });
    byId("map-frame").classList.toggle("crowded", state.nodes.length > MOST_NAMED);
    this.paint();
  }

  fitted(width, height) {
    const found = this.state.nodes.filter((node) => this.focus.has(node.name));
    const nodes = found.length > 1 ? found : this.state.nodes;
    const [xs, ys] = [nodes.map((node) => node.x), nodes.map((node) => node.y)];
    const fit = (room, values) => (room - 2 * MAP_PADDING) / (largest(values) - smallest(values));
    const scale = Math.min(fit(width, xs), fit(height, ys));
    const middle = (values) => (largest(values) + smallest(values)) / 2;
    return { x: middle(xs), y: middle(ys), scale: Number.isFinite(scale) ? scale : 1 };
  }

  paint() {
    const { width, height } = this.element.getBoundingClientRect();
    if (!this.state || !width) return;
    const { x, y, scale } = (this.shown = this.view ?? this.fitted(width, height));
    const place = (node) => [width / 2 + (node.x - x) * scale, height / 2 - (node.y - y) * scale];
    const places = new Map(this.state.nodes.map((node) => [node.name, place(node)]));
    const inView = this.state.nodes.filter((node) => {
      const [across, down] = places.get(node.name);
      return across > 0 && across < width && down > 0 && down < height;
    });
    const size = Math.max(1.5, Math.min(7, Math.sqrt((width * height) / (inView.length + 1)) / 16));
    const ruler = this.state.in_metres ? [this.ruler(scale, height)] : [];
    const layers = [this.links(places, size), this.nodes(inView, places, size), ruler];
    patch(this.element, layers.map(filledLayer));
    const origin = this.state.in_metres ? "" : "; placed by gain, not to scale";
    patch(byId("map-note"), [`colour is stream, width is rate${origin}`]);
  }

  links(places, size) {
    const [{ streams, unit }, colours] = [this.state, streamColours(this.state)];
    const found = [...this.focus.streams.values()].flatMap((stream) => stream.links);
    const fastest = Math.max(largest(found.map((link) => link.rate)), Number.MIN_VALUE);
    const repeats = new Map();
    const arrow = (from, to, width) => {
      const hop = `${from} ${to}`;
      repeats.set(hop, (repeats.get(hop) ?? 0) + 1);
      return curvedArrow(places.get(from), places.get(to), width, repeats.get(hop), size);
    };
    const chosen = (stream) => this.focus.streams.has(stream.name);
    // What is chosen is drawn last, so that it lies on top.
    return streams.toSorted((a, b) => chosen(a) - chosen(b)).flatMap((stream) =>
      stream.links.flatMap((link) => {
        const route = [link.sender, link.relay, link.receiver].filter(Boolean);
        if (!route.every((name) => places.has(name))) return [];
        const width = 1 + Math.min(1.6 * size, 6) * Math.min(link.rate / fastest, 1);
        const look = `link${link.relay ? " cooperative" : ""}${chosen(stream) ? "" : " faded"}`;
        return svg(
          "g",
          { class: look, color: colours.get(stream.name), "data-name": stream.name },
          svg("title", {}, `${stream.name}: ${route.join(" → ")}, ${digits(link.rate)} ${unit}`),
          ...route.slice(1).flatMap((to, index) => arrow(route[index], to, width)),
        );
      }),
    );
  }

  nodes(nodes, places, size) {
    const silent = new Set(this.state.agents.filter((a) => a.silent).map((a) => a.name));
    const busy = new Set(this.state.streams.flatMap(nodesOf));
    const named = this.legible(nodes, places, silent, busy);
    const [r, d] = [size.toFixed(1), (1.3 * size).toFixed(1)];
    const shapes = {
      user: `M-${r} 0A${r} ${r} 0 0 0 ${r} 0A${r} ${r} 0 0 0 -${r} 0`,
      relay: `M-${d} 0L0 ${d}L${d} 0L0 -${d}Z`,
      both: `M-${r} -${r}H${r}V${r}H-${r}Z`,
    };
    return nodes.map(({ name, role }) => {
      const usual = busy.has(name) ? "" : " idle";
      const look = silent.has(name) ? " bad" : this.focus.has(name) ? usual : " faded";
      return svg(
        "g",
        { class: `node${look}`, "data-name": name, transform: `translate(${point(places.get(name))})` },
        svg("title", {}, `${name}: ${role === "both" ? "user and relay" : role}${silent.has(name) ? ", silent" : ""}`),
        ...(silent.has(name) ? [svg("circle", { r: size + 6 })] : []),
        svg("path", { d: shapes[role] }),
        ...(named.has(name) ? [svg("text", { y: -size - (silent.has(name) ? 10 : 6) }, name)] : []),
      );
    });
  }

  // The names that fit, those of silent and then busy nodes first. In a crowd they would only hide the links.
  legible(nodes, places, silent, busy) {
    const names = nodes.map((node) => node.name);
    const found = names.filter(this.focus.has);
    const wanted = [names.filter((name) => silent.has(name)), found.filter((name) => busy.has(name))];
    if (found.length <= MOST_NAMED_IF_IDLE) wanted.push(found);
    const chosen = [];
    for (const name of wanted.filter((group) => group.length <= MOST_NAMED).flat()) {
      const [x, y] = places.get(name);
      const clear = (other) =>
        Math.abs(places.get(other)[1] - y) > 12 ||
        Math.abs(places.get(other)[0] - x) > (LETTER_WIDTH * (name.length + other.length)) / 2;
      if (chosen.every(clear)) chosen.push(name);
    }
    return new Set(chosen);
  }

  ruler(scale, height) {
    const metres = roundStep(30 / scale);
    return svg(
      "g",
      { class: "muted", transform: `translate(2 ${height - 2})` },
      svg("path", { d: `M0 -4V0H${metres * scale}V-4`, fill: "none", stroke: "currentColor" }),
      svg("text", { x: (metres * scale) / 2, y: -6 }, `${+metres.toPrecision(1)} m`),
    );
  }
}

const point = ([x, y]) => `${x.toFixed(1)} ${y.toFixed(1)}`;

function filledLayer(children) {
  const layer = svg("g");
  for (const child of children) layer.append(child);
  return layer;
}

// Each arrow bends to its right, and further for each that shares its hop, so that none hides another.
function curvedArrow([x0, y0], [x1, y1], width, repeat, size) {
  const length = Math.hypot(x1 - x0, y1 - y0) || 1;
  const [dx, dy] = [(x1 - x0) / length, (y1 - y0) / length];
  const bend = Math.min(0.1 * length, 20) * Math.min(repeat, 5);
  const at = (along, aside) =>
    point([(x0 + x1) / 2 + along * dx - aside * dy, (y0 + y1) / 2 + along * dy + aside * dx]);
  const d = `M${point([x0, y0])}Q${at(0, bend)} ${point([x1, y1])}`;
  const curve = svg("path", { d, "stroke-width": width.toFixed(1) });
  if (length < 40) return [curve];
  const head = 2.5 + 0.8 * width;
  const points = [at(head, bend / 2), at(-head, bend / 2 + head), at(-head, bend / 2 - head)];
  return [curve, svg("polygon", { points: points.join(" ") })];
}
