// A strip that stretches to any width, with bands on it: runs of slots, or a part of a whole.

function strip(length, bands) {
  const element = svg("svg", { class: "strip", viewBox: `0 0 ${length} 1`, preserveAspectRatio: "none" });
  for (const each of bands) element.append(each);
  return element;
}

// Each of `ranges` is [start, stop], and `height` is a part of the strip's.
function band(ranges, attributes, title = "", height = 1) {
  const top = (1 - height) / 2;
  const d = ranges.map(([start, stop]) => `M${start} ${top}H${stop}v${height}H${start}Z`).join("");
  return svg("path", { d, ...attributes }, ...(title ? [svg("title", {}, title)] : []));
}
