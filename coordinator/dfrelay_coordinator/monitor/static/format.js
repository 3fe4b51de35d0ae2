// Numbers and lists as people read them.

function digits(number, count = 4) {
  if (number == null) return "–";
  if (number === 0) return "0";
  if (Math.abs(number) < 1e-3 || Math.abs(number) >= 1e6) return number.toExponential(1);
  return Math.abs(number) >= 10 ** count ? number.toFixed(0) : number.toPrecision(count);
}

const whole = (number) => number.toLocaleString("en");
const percent = (part) => `${(100 * part).toFixed(0)}%`;
const tenths = (number) => (Math.round(10 * number) / 10).toFixed(1); // Never "-0.0".
const dbm = (milliwatts) => (milliwatts > 0 ? tenths(10 * Math.log10(milliwatts)) : "off");
const counted = (count, noun) => `${whole(count)} ${noun}${count === 1 ? "" : "s"}`;
const sum = (numbers) => numbers.reduce((total, number) => total + number, 0);
const largest = (numbers) => numbers.reduce((most, number) => Math.max(most, number), -Infinity);
const smallest = (numbers) => numbers.reduce((least, number) => Math.min(least, number), Infinity);
const finePercent = (part) => `${+(100 * part).toPrecision(3)}%`;

function duration(seconds) {
  if (seconds < 120) return `${seconds.toFixed(0)} s`;
  if (seconds < 7200) return `${(seconds / 60).toFixed(0)} min`;
  return seconds < 172800 ? `${(seconds / 3600).toFixed(0)} h` : `${(seconds / 86400).toFixed(0)} d`;
}

function some(items, most) {
  const rest = items.length - most;
  return rest > 0 ? [...items.slice(0, most), `and ${whole(rest)} more`] : items;
}

// Each item is listed under every one of its keys.
function grouped(items, keysOf) {
  const groups = new Map();
  for (const item of items) {
    for (const key of keysOf(item)) (groups.get(key) ?? groups.set(key, []).get(key)).push(item);
  }
  return groups;
}

function objectiveName(state) {
  if (state.objective === "proportional-fair") return "Geometric mean";
  return state.weighted ? "Weighted sum" : "Total rate";
}

const boundIsOnTotalRate = (state) => state.objective === "sum-rate" && !state.weighted;
