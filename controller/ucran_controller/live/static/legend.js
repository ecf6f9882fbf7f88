// What the map's marks mean, and how many of each there are.

import { html } from "./dom.js";
import { DELAY_RATIOS, OUTCOMES, STATES, box, circle } from "./glyphs.js";
import { icon, progressIcon, stationIcon, userIcon } from "./glyphs.js";
import { counted, whole } from "./numbers.js";

export function legend({ stations, users }, showsLoad, selected) {
  const entry = (picture, name, count) =>
    html("li", {}, picture, name, count !== undefined && html("b", {}, whole(count)));
  const link = (role) => icon([[`link key ${role}`, "M0 8h22"]], 22);
  const outcomes = Object.entries(OUTCOMES).map(([outcome, { name }]) => {
    const count = users.filter((user) => user.outcome === outcome).length;
    const rare = ["idle", "background"].includes(outcome);
    return (count || !rare) && entry(userIcon(outcome), name, count);
  });
  const states = Object.keys(STATES).map((state) => {
    const count = stations.filter((station) => station.state === state).length;
    if (state === "up") return entry(stationIcon(state), "station up", count);
    return count && entry(stationIcon(state), state, count);
  });
  const shade = (level) => icon([[`load shade${level}`, box(0, 3, 14, 10)]], 14);
  const scale = [shade(0), ...DELAY_RATIOS.flatMap((ratio, at) => [`${ratio}×`, shade(at + 1)])];
  const marks = showsLoad
    ? [
        entry(icon([["load shade0", circle([8, 8], 7)]]), "area: tasks anchored"),
        html("li", {}, "their mean delay / median:", scale),
      ]
    : [
        entry(link("member"), "cluster"),
        entry(link("anchor"), "anchor"),
        selected?.links && entry(icon([["candidate", "M0 8h22"]], 22), "candidate"),
        entry(progressIcon(1, 18), "cached"),
        entry(progressIcon(0.5, 18), "loading"),
      ];
  // Two rows whatever is shown, since another would resize the map.
  return [html("ul", {}, outcomes, states), html("ul", {}, marks)];
}

/** Says which positions are the page's own guess. */
export function guessNote({ stations, users }) {
  const parts = [
    [stations, "station"],
    [users, "user"],
  ].flatMap(([all, noun]) => {
    const count = all.filter((each) => !each.position).length;
    return count ? [counted(count, noun)] : [];
  });
  return parts.length
    ? `Placed by who hears whom, as no position was reported: ${parts.join(" and ")}.`
    : "";
}
