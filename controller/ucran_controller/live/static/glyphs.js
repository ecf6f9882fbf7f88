// The marks that the map, its legend and the tables share. Each meaning has a shape of its own,
// so none rests on colour.

import { svg } from "./dom.js";
import { sum } from "./numbers.js";

export const point = ([x, y]) => `${x.toFixed(1)} ${y.toFixed(1)}`;
export const line = (from, to) => `M${point(from)}L${point(to)}`;
export const box = (x, y, width, height) => `M${point([x, y])}h${width}v${height}h${-width}z`;
export const circle = ([x, y], r) =>
  `M${point([x - r, y])}a${r} ${r} 0 1 0 ${2 * r} 0a${r} ${r} 0 1 0 ${-2 * r} 0z`;

const diamond = ([x, y], r) => `M${point([x - r, y])}l${r} ${-r} ${r} ${r} ${-r} ${r}z`;
const triangle = ([x, y], r) => `M${point([x, y - r])}l${r} ${1.7 * r}h${-2 * r}z`;
const cross = ([x, y], r) =>
  line([x - r, y - r], [x + r, y + r]) + line([x - r, y + r], [x + r, y - r]);

export const OUTCOMES = {
  edge: { name: "edge hit", shape: circle },
  cloud: { name: "cloud", shape: (at, r) => diamond(at, 1.15 * r) },
  unserved: { name: "unserved", shape: (at, r) => cross(at, 0.85 * r) },
  idle: { name: "no recent outcome", shape: (at, r) => circle(at, 0.6 * r) },
  background: {
    name: "background",
    shape: (at, r) => box(at[0] - 0.6 * r, at[1] - 0.6 * r, 1.2 * r, 1.2 * r),
  },
};

export const STATES = {
  up: { look: "up", meaning: "It applied this slot's decision." },
  drained: { look: "drained", meaning: "An operator has drained it, so its work goes elsewhere." },
  unconfirmed: { look: "unsure", meaning: "It did not confirm its decision within the slot." },
  refused: { look: "unsure", meaning: "It refused its decision:" },
  late: { look: "unsure", meaning: "Its report missed the deadline, so it sat out this slot." },
  absent: { look: "unsure", meaning: "It had nothing to report. Its cache still costs." },
  waiting: { look: "unsure", meaning: "It has only just connected, or its report was rejected." },
  down: { look: "down", meaning: "It says that it is out of service." },
  disconnected: { look: "gone", meaning: "Its agent has lost the connection." },
};

/** Where the shades of a station's load change: its tasks' mean delay over the median task's. */
export const DELAY_RATIOS = [1.5, 3, 10];

// Each mark is a pair of CSS class and path.

export const userMark = (outcome, at, r) => [`user ${outcome}`, OUTCOMES[outcome].shape(at, r)];

export function stationMark(state, [x, y], r) {
  const { look } = STATES[state];
  const struck =
    look === "down" ? line([x - 1.1 * r, y - 0.7 * r], [x + 1.1 * r, y + 1.1 * r]) : "";
  return [`station ${look}`, triangle([x, y], r) + struck];
}

/** A bar as long as the storage, with a segment per service, filled as far as it has loaded. */
export function cacheBar({ storage_bits, cache }, [left, top], width, height) {
  const used_bits = sum(cache.map((held) => held.size_bits));
  const pixelsPerBit = width / (Math.max(storage_bits, used_bits) || 1);
  const marks = [["cache free", box(left, top, width, height)]];
  let end = left;
  const segments = cache.map((held) => {
    const [x, length] = [end, held.size_bits * pixelsPerBit];
    const inner = Math.max(length - 1, length / 2);
    end += length;
    if (held.remaining_bits)
      marks.push(["cache loading", box(x + 0.5, top + 0.5, inner - 1, height - 1)]);
    marks.push([
      `cache ${held.remaining_bits ? "part" : "ready"}`,
      box(x, top, inner * held.loaded, height),
    ]);
    return { held, x, length: inner };
  });
  return { marks, segments };
}

/** Marks as an inline picture, drawn in a box of `width` by 16. */
export function icon(marks, width = 16) {
  const paths = marks.map(([className, d]) => svg("path", { class: className, d }));
  return svg("svg", { class: "icon", width, height: 16, "aria-hidden": true }, paths);
}

export const userIcon = (outcome) => icon([userMark(outcome, [8, 8], 5)]);
export const stationIcon = (state) => icon([stationMark(state, [8, 8.5], 6)]);

export function progressIcon(loaded, width = 24) {
  const cache = [{ size_bits: 1, remaining_bits: 1 - loaded, loaded }];
  return icon(cacheBar({ storage_bits: 1, cache }, [0, 4], width, 9).marks.slice(1), width);
}
