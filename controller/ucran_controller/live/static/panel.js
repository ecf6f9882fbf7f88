// What the panel beside the map is made of.

import { html, quoted } from "./dom.js";
import { STAGES } from "./frames.js";
import { seconds } from "./numbers.js";

const MAX_ROWS = 40;

export const note = (...words) => html("p", { class: "note" }, ...words);
export const heading = (title) => html("h3", {}, title);
export const headline = (picture, words) => html("p", { class: "headline" }, picture, words);
export const lately = (frame) => `last ${seconds(frame.recent.duration_s)}`;

/** The id of a user or station, which selects it when pressed. */
export const selector = ({ key, id }) =>
  html("button", { type: "button", class: "selects", value: key }, quoted(id));

export const facts = (...pairs) =>
  html(
    "dl",
    {},
    pairs
      .filter(Boolean)
      .flatMap(([name, ...value]) => [html("dt", {}, name), html("dd", {}, ...value)]),
  );

export function table(className, titles, rows) {
  const head = titles.map((title) => html("th", { scope: "col" }, title));
  const row = ({ cells, strong }) =>
    html(
      "tr",
      strong ? { class: "strong" } : {},
      cells.map((cell) => html("td", {}, cell)),
    );
  return html(
    "table",
    { class: className },
    rows.length > MAX_ROWS && html("caption", {}, `and ${rows.length - MAX_ROWS} more`),
    html("thead", {}, html("tr", {}, head)),
    html("tbody", {}, rows.slice(0, MAX_ROWS).map(row)),
  );
}

/** A delay as a bar with a segment per stage. It has its full length at `full_s`. */
export function stageBar(delays, full_s = delays.delay_s) {
  const segments = STAGES.map((stage) => {
    const segment = html("span", { class: stage });
    segment.style.width = `${(100 * (delays[`${stage}_s`] ?? 0)) / (full_s || 1)}%`;
    return segment;
  });
  return html("div", { class: "stages" }, segments);
}
