// What the search box picks out: the streams that touch a name, and all that those streams use.

// From the source to the destination, along one route after another.
const nodesOf = (stream) => [
  stream.source,
  ...stream.links.flatMap((link) => [link.sender, link.relay]).filter(Boolean),
  stream.destination,
];

function focusOn(state, text) {
  const names = [state.streams, state.nodes, state.cells, state.agents].flat().map((x) => x.name);
  // A whole name stands for itself alone, or s1 would also bring s10 to s199.
  const matches = names.includes(text)
    ? (name) => name === text
    : (name) => name.toLowerCase().includes(text.trim().toLowerCase());
  const sent = grouped(state.transmissions, (each) => [each.stream]);
  const cellsOf = (stream) => [stream, ...(sent.get(stream.name) ?? [])].map((each) => each.control);
  const partsOf = (stream) => [...cellsOf(stream).filter(Boolean), ...nodesOf(stream)];
  const streams = state.streams.filter((s) => matches(s.name) || partsOf(s).some(matches));
  const used = new Set(streams.flatMap(partsOf));
  return {
    isNarrowed: text !== "",
    streams: new Map(streams.map((stream) => [stream.name, stream])),
    has: (name) => used.has(name) || matches(name),
  };
}
