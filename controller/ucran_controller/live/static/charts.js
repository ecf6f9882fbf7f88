// Delay, backlogs, handovers and spending over the last slots.

import { html, svg } from "./dom.js";
import { STAGES } from "./frames.js";
import { icon, line, point } from "./glyphs.js";
import { clamp, plain, roundUp, seconds, sum, whole } from "./numbers.js";

const MARGIN = { left: 44, right: 6, top: 7, bottom: 17 };
const LEAST_SLOTS = 30;
const PX_PER_GRID_LINE = 22;

export class Charts {
  #figures;

  constructor(element) {
    this.#figures = [tail, delay, backlogs, handovers, cost, queue].map((describe) => {
      const [caption, plot] = [html("figcaption"), svg("svg", { role: "img" })];
      element.append(html("figure", { id: describe.name }, caption, html("div", {}, plot)));
      return { describe, caption, plot };
    });
  }

  draw(frame) {
    const charts = this.#figures.map(({ describe, caption }) => {
      const chart = describe(frame);
      caption.parentElement.hidden = !chart;
      if (!chart) return null;
      const keys = chart.series.filter((each) => each.name).map(key);
      caption.replaceChildren(
        html("h2", {}, chart.title),
        html("strong", {}, (chart.now ?? null) === null ? "–" : chart.format(chart.now)),
        html("ul", {}, keys, chart.note && html("li", { class: "note" }, chart.note)),
      );
      return chart;
    });
    const sizes = this.#figures.map(({ plot }) => [plot.clientWidth, plot.clientHeight]);
    this.#figures.forEach(({ plot }, index) => {
      if (!charts[index]) return;
      plot.setAttribute("aria-label", `${charts[index].title} by slot`);
      plot.replaceChildren(...drawPlot(charts[index], frame.history.slot, sizes[index]));
    });
  }
}

/** The top of an axis. One task that times out would flatten the rest, so rare peaks run off it. */
function usualPeak(values) {
  const known = values.filter((value) => value !== null).sort((a, b) => a - b);
  return Math.min(known.at(-1), 2 * known[Math.floor(0.9 * known.length)] || Infinity);
}

function tail({ history }) {
  return {
    title: "Tail delay, p99",
    now: history.p99_s.at(-1),
    peak: Math.max(...history.p99_s),
    format: seconds,
    series: ["p99", "p95", "p50"].map((name) => {
      const values = history[`${name}_s`];
      const now = name !== "p99" && values.at(-1) ? ` ${seconds(values.at(-1))}` : "";
      return { name: name + now, className: `curve ${name}`, values };
    }),
  };
}

function delay({ history }) {
  const stacked = (stages) =>
    history.uplink_s.map((value, index) =>
      value === null ? null : sum(stages.map((stage) => history[`${stage}_s`][index])),
    );
  const total = stacked(STAGES);
  return {
    title: "Mean delay by stage",
    now: total.at(-1),
    peak: usualPeak(total),
    format: seconds,
    series: STAGES.map((name, index) => ({
      name,
      className: `area ${name}`,
      values: stacked(STAGES.slice(0, index + 1)),
    })),
  };
}

function backlogs({ history }) {
  if (history.copy_backlog_s.every((value) => value === null)) return null; // nothing has a queue
  const series = ["upload", "copy", "backhaul"].map((name) => ({
    name,
    className: `curve ${name}`,
    values: history[`${name}_backlog_s`],
  }));
  return {
    title: "Longest backlog",
    now: history.copy_backlog_s.at(-1) === null ? null : Math.max(...series.map(lastValue)),
    peak: Math.max(...series.flatMap((each) => each.values)),
    format: seconds,
    series,
  };
}

const lastValue = ({ values }) => values.at(-1);

function handovers({ history: { handovers_per_user_s: values } }) {
  return {
    title: "Handovers per user and second",
    now: values.at(-1),
    peak: Math.max(...values),
    format: plain,
    series: [{ className: "curve handover", values }],
  };
}

function cost({ history, mean_cost }) {
  return {
    title: "Cache cost",
    now: history.cost.at(-1),
    note: mean_cost !== null && `run's mean ${plain(mean_cost)}`,
    peak: Math.max(...history.cost, ...history.budget),
    format: plain,
    series: [
      { name: "cost", className: "curve", values: history.cost },
      { name: "budget", className: "curve budget", values: history.budget },
    ],
  };
}

function queue({ history }) {
  return {
    title: "Cost queue",
    now: history.queue.at(-1),
    note: "overspending still to be paid back",
    peak: Math.max(...history.queue),
    format: plain,
    series: [
      { className: "area overspent", values: history.queue },
      { className: "curve", values: history.queue },
    ],
  };
}

function key({ name, className }) {
  const [shape, width] = className.startsWith("area") ? ["M0 3h9v10H0z", 9] : ["M0 8h14", 14];
  return html("li", {}, icon([[className, shape]], width), name);
}

function drawPlot({ peak, format, series }, slots, [width, height]) {
  if (!slots.length) return [];
  const [left, right] = [MARGIN.left, width - MARGIN.right];
  const [top, bottom] = [MARGIN.top, height - MARGIN.bottom];
  const step = roundUp((peak || 1) / clamp((bottom - top) / PX_PER_GRID_LINE, 3, 5));
  const steps = Math.ceil((1.03 * (peak || 1)) / step);
  const span = Math.max(slots.length - 1, LEAST_SLOTS);
  const x = (index) => left + ((right - left) * index) / span;
  const y = (value) => bottom - (bottom - top) * Math.min(value / (steps * step), 1);

  const parts = [];
  for (let level = 0; level <= steps; level++) {
    const at = y(level * step);
    const label = level ? format(level * step) : "0";
    parts.push(
      svg("path", { class: level ? "grid" : "axis", d: line([left, at], [right, at]) }),
      svg("text", { class: "tick end", x: left - 5, y: at + 3.5 }, label),
    );
  }
  const every = roundUp((span * 60) / Math.max(right - left, 60));
  parts.push(svg("text", { class: "tick end", x: left - 16, y: height - 4 }, "slot"));
  slots.forEach((slot, index) => {
    if (slot % every) return;
    const label = whole(slot);
    const half = 3.2 * label.length;
    parts.push(svg("path", { class: "axis", d: line([x(index), bottom], [x(index), bottom + 4]) }));
    if (x(index) - half < left - 12 || x(index) + half > width) return;
    parts.push(svg("text", { class: "tick middle", x: x(index), y: height - 4 }, label));
  });
  for (const { className, values } of series.toReversed()) {
    const points = values.map((value, index) => point([x(index), y(value ?? 0)]));
    // A curve has a gap where nothing was measured.
    const move = (index) => ((values[index - 1] ?? null) === null ? "M" : "L");
    const d = className.startsWith("area")
      ? `M${left} ${bottom}L${points.join("L")}V${bottom}z`
      : points.map((each, index) => (values[index] === null ? "" : move(index) + each)).join("");
    parts.push(svg("path", { class: className, d }));
  }
  return parts;
}
