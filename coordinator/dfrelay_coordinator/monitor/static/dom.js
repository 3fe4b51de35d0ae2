// Building elements. Strings only ever become text nodes, which is what keeps names from being markup.

const byId = (id) => document.getElementById(id);

function filled(element, attributes, children) {
  for (const [key, value] of Object.entries(attributes)) element.setAttribute(key, value);
  element.append(...children);
  return element;
}

const html = (tag, attributes = {}, ...children) =>
  filled(document.createElement(tag), attributes, children);

const svg = (tag, attributes = {}, ...children) =>
  filled(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

// Changes only what differs, so that a selection, a tooltip or a click outlives a refresh.
function patch(parent, children) {
  const present = [...parent.childNodes];
  children.forEach((child, index) => {
    const [old, wanted] = [present[index], typeof child === "string" ? new Text(child) : child];
    if (!old) parent.append(wanted);
    else if (old.isEqualNode(wanted)) return;
    else if (old.cloneNode().isEqualNode(wanted.cloneNode())) patch(old, [...wanted.childNodes]);
    else old.replaceWith(wanted);
  });
  for (const extra of present.slice(children.length)) extra.remove();
}

function showOrHide(element, children) {
  patch(element, children);
  element.hidden = !children.length;
}

function swatch(colour) {
  const element = html("i");
  element.style.color = colour;
  return element;
}

// A click on it narrows every view to the name.
const nameButton = (name, ...before) =>
  html("button", { class: "name", "data-name": name, title: name }, ...before, name);

const themeColour = (name) => getComputedStyle(document.body).getPropertyValue(`--${name}`);

const FIRST_COLOURS = ["#12917f", "#8e5bd0", "#d1508a", "#7a9a1c", "#2f9fd6", "#a9743f"];
const cellColour = (index) => FIRST_COLOURS[index] ?? `hsl(${(index * 137.5) % 360} 50% 52%)`;

// Middle tones, which show on both the light and the dark page.
const STREAM_COLOURS = ["#3b82e0", "#e08214", "#2fa35c", "#d9485f", "#9a6be0", "#1aa9b8", "#b39b12", "#d861c0"];
const streamColour = (index) =>
  STREAM_COLOURS[index] ?? `hsl(${(index * 137.5) % 360} 62% ${42 + 9 * (index % 3)}%)`;
const streamColours = (state) => new Map(state.streams.map(({ name }, index) => [name, streamColour(index)]));
