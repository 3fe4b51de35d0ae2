// The tables: streams, control nodes with their slots, power and agents.

const nameColumn = (title, show) => ({ title, kind: "name", value: (row) => row.name, show });
const numberColumn = (title, value, format) =>
  ({ title, kind: "number", value, show: (row) => format(value(row)) });

// Each of `parts` is [start, stop, class] and perhaps a title.
function strip(length, parts) {
  const element = svg("svg", { viewBox: `0 0 ${length} 1`, preserveAspectRatio: "none" });
  for (const [start, stop, kind, title] of parts) {
    const box = { x: start, width: stop - start, height: 1, class: kind };
    element.append(svg("rect", box, ...(title ? [svg("title", {}, title)] : [])));
  }
  return element;
}

const rateOf = (links) => sum(links.map((link) => link.rate));
const slotCount = (ranges) => sum(ranges.map(([start, stop]) => stop - start));

function via({ links }) {
  const part = (link) => (links.length > 1 ? ` ${percent(link.rate / (rateOf(links) || 1))}` : "");
  return links.map((link) => (link.relay ?? "direct") + part(link)).join(", ") || "no slots";
}

function rateBar({ links, fastest }) {
  const [direct, all] = [links.filter((link) => !link.relay), links].map((l) => rateOf(l) / fastest);
  return strip(1, [[0, direct, "direct"], [direct, all, "relayed"]]);
}

function frameBar(cell) {
  const parts = (ranges, kind, what) =>
    ranges.map(([start, stop]) => [start, stop, kind, `slots ${start} to ${stop - 1}: ${what}`]);
  const booked = cell.streams.flatMap(({ name, source, destination, links }) =>
    links.flatMap(({ relay, source_slots, relay_slots }) => [
      ...parts(source_slots, relay ? "relayed" : "direct", `${name}, ${source} → ${relay ?? destination}`),
      ...parts(relay_slots, "forwarded", `${name}, ${relay} → ${destination}`),
    ]),
  );
  return strip(cell.frame, [...parts(cell.slots, "held", "unused"), ...booked]);
}

function health(agent) {
  const problems = agent.problems.join("; ");
  return agent.silent ? ["silent", problems].filter(Boolean).join(": ") : problems || "answering";
}

class Lists {
  constructor() {
    const load = ({ power }) => power.used_mw / power.budget_mw;
    this.streams = new Table(byId("streams"), [
      nameColumn("Stream"),
      { title: "Route", value: (stream) => `${stream.source} → ${stream.destination}` },
      numberColumn("Rate", (stream) => stream.rate, digits),
      numberColumn("In plan", (stream) => rateOf(stream.links), digits),
      { title: "", kind: "bar", show: rateBar },
      { title: "Via", kind: "prose", value: via },
    ]);
    this.cells = new Table(byId("cells"), [
      nameColumn("Control", (cell) => [swatch(cell.colour), cell.name]),
      numberColumn("β", (cell) => cell.share, (share) => share?.toFixed(3) ?? "–"),
      numberColumn("ω", (cell) => cell.share_price, digits),
      numberColumn("Slots", (cell) => slotCount(cell.slots), whole),
      { title: "Frame", kind: "frame", show: frameBar },
    ]);
    this.power = new Table(byId("power"), [
      nameColumn("Node"),
      { title: "Role", value: (node) => node.role },
      numberColumn("dBm", (node) => node.power.used_mw, dbm),
      numberColumn("Budget dBm", (node) => node.power.budget_mw, dbm),
      numberColumn("Used", load, percent),
      { title: "", kind: "bar", show: (node) => strip(1, [[0, load(node), "muted"]]) },
    ]);
    this.agents = new Table(byId("agents"), [
      nameColumn("Agent"),
      { title: "Role", value: (agent) => agent.role },
      numberColumn("Last heard", (agent) => agent.heard_seconds_ago ?? Infinity,
        (ago) => (ago < Infinity ? `${duration(ago)} ago` : "never")),
      numberColumn("Rounds", (agent) => agent.rounds, whole),
      numberColumn("Dropped", (agent) => agent.dropped_messages, whole),
      { title: "State", kind: "prose", value: health },
    ]);
  }

  draw(state, focus) {
    const silent = new Set(state.agents.filter((agent) => agent.silent).map((agent) => agent.name));
    const found = (rows) =>
      rows.filter((row) => focus.has(row.name)).map((row) => ({ ...row, silent: silent.has(row.name) }));

    const fastest = largest(state.streams.map((stream) => rateOf(stream.links))) || 1;
    this.streams.draw([...focus.streams].map((stream) => ({ ...stream, fastest })));

    const cells = state.cells.map((cell, index) => ({
      ...cell,
      colour: cellColour(index),
      frame: state.slots,
      streams: state.streams.filter((stream) => stream.control === cell.name),
    }));
    this.cells.draw(found(cells));
    this.power.draw(found(state.nodes.filter((node) => node.power)));
    byId("agents").hidden = !state.agents.length;
    this.agents.draw(found(state.agents));
  }
}
