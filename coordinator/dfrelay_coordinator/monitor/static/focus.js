// What the search box picks out: the streams that touch a name, and all that those streams use.

const nodesOf = (stream) => [
  stream.source,
  stream.destination,
  ...stream.links.map((link) => link.relay).filter(Boolean),
];

function focusOn(state, text) {
  const names = [state.streams, state.nodes, state.cells, state.agents].flat().map((x) => x.name);
  // A whole name stands for itself alone, or s1 would also bring s10 to s199.
  const matches = names.includes(text)
    ? (name) => name === text
    : (name) => name.toLowerCase().includes(text.trim().toLowerCase());
  const partsOf = (stream) => [stream.control, ...nodesOf(stream)];
  const streams = state.streams.filter((s) => matches(s.name) || partsOf(s).some(matches));
  const used = new Set(streams.flatMap(partsOf));
  return {
    isNarrowed: text !== "",
    streams: new Set(streams),
    has: (name) => used.has(name) || matches(name),
  };
}
