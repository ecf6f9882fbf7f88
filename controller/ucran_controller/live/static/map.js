// The map. From close by: stations with their caches, and users tied to their clusters.
// From afar, where those lines would be a tangle: each station's load.

import { Paths, svg } from "./dom.js";
import { DELAY_RATIOS, box, cacheBar, circle, line, stationMark, userMark } from "./glyphs.js";
import { clamp, distance, prefixed, roundUp } from "./numbers.js";

const REACH_PX = 22;
const DETAIL_FROM_PX = 105; // of room between stations
const NAMED_FROM_AFAR = 8; // of the busiest stations, and of the worst users
const MAX_NAMES = 150;
const MAX_NAME_LETTERS = 14;
const LETTER_PX = 6.8;

/** Whether the map has too little room for clusters, and so shows load. */
export const showsLoad = (camera, frame) => roomPx(camera, frame) < DETAIL_FROM_PX;

const roomPx = ({ zoom, size: [width, height] }, { stations }) =>
  zoom * Math.sqrt((width * height) / Math.max(stations.length, 1));

/** Draws `frame`, and sets `pixel` on its stations and users. */
export function drawMap(element, camera, frame, selected) {
  const { stations, users } = frame;
  const [width, height] = camera.size;
  const view = camera.view([...stations, ...users].map((each) => each.at));
  const [room, afar] = [roomPx(camera, frame), showsLoad(camera, frame)];
  const sizes = {
    station: clamp(room / (afar ? 17 : 14), 2.5, 9),
    user: clamp(room / (afar ? 30 : 24), 1.8, 5.5),
    bar: afar ? [0, 0] : [clamp(room / 2.7, 8, 92), clamp(room / 17, 2.5, 13)],
  };
  for (const each of [...stations, ...users]) each.pixel = view.toPixels(each.at);
  if (!afar) separate(stations, sizes);
  const visible = ({ pixel: [x, y] }) => x > -50 && x < width + 50 && y > -50 && y < height + 50;
  const shown = { stations: stations.filter(visible), users: users.filter(visible) };
  const toScale = stations.length && [...stations, ...users].some((each) => each.position);
  element.classList.toggle("afar", afar);
  element.classList.toggle("focused", Boolean(selected));
  element.replaceChildren(
    svg("g", {}, toScale && grid(view, camera.size)),
    afar
      ? svg("g", {}, loads(frame, 0.42 * room))
      : svg("g", { class: "links" }, links(shown.users, visible)),
    svg("g", {}, selected && spotlight(selected, sizes)),
    svg("g", {}, stationLayer(shown.stations, sizes, selected?.task?.service)),
    svg("g", {}, userLayer(shown.users, sizes)),
    svg("g", {}, names(shown, selected, sizes, afar)),
  );
}

/** The user or station under the pointer, if any. */
export function nearest({ stations, users }, pixel) {
  const away = (each) => distance(each.pixel, pixel);
  return [...users, ...stations]
    .filter((each) => away(each) <= REACH_PX)
    .sort((a, b) => away(a) - away(b))[0];
}

/** Nudges apart stations that would cover each other, such as the sectors of one site. */
function separate(stations, sizes) {
  const [width, height] = [sizes.bar[0] + 2, 2.3 * sizes.station + sizes.bar[1]];
  const pixels = stations.map((station) => station.pixel).sort((a, b) => a[0] - b[0]);
  for (let round = 0; round < 4; round++) {
    pixels.forEach((a, index) => {
      for (let next = index + 1; pixels[next]?.[0] - a[0] < width; next++) {
        const b = pixels[next];
        const push = (Math.max(height - Math.abs(b[1] - a[1]), 0) / 2) * (b[1] < a[1] ? -1 : 1);
        a[1] -= push;
        b[1] += push;
      }
    });
  }
}

function grid({ pixelsPerM, toPixels }, [width, height]) {
  const step_m = roundUp(70 / pixelsPerM);
  const step = step_m * pixelsPerM;
  const origin = toPixels([0, 0]);
  if (!Number.isFinite(step + origin[0] + origin[1])) return [];
  let lines = "";
  for (let x = origin[0] % step; x < width; x += step) lines += line([x, 0], [x, height]);
  for (let y = origin[1] % step; y < height; y += step) lines += line([0, y], [width, y]);
  return [
    svg("path", { class: "grid", d: lines }),
    svg("path", { class: "ruler", d: `M14 ${height - 17}v5h${step}v-5` }),
    svg("text", { class: "tick", x: 20 + step, y: height - 11 }, prefixed(step_m, "m")),
  ];
}

/** A disc for each station: its area is the tasks that it anchors, and its shade their delay. */
function loads({ stations, history }, largestRadius) {
  const busy = stations.filter((station) => station.recent).sort(busiestFirst);
  const median_s = history.p50_s.at(-1);
  return busy.map(({ pixel, recent }) => {
    const shade = DELAY_RATIOS.filter((ratio) => recent.delay_s > ratio * median_s).length;
    const radius = largestRadius * Math.sqrt(recent.tasks / busy[0].recent.tasks);
    return svg("path", { class: `load shade${shade}`, d: circle(pixel, radius) });
  });
}

const busiestFirst = (a, b) => b.tasks_per_s - a.tasks_per_s;
const worstFirst = (a, b) => (b.recent?.delay_s ?? 0) - (a.recent?.delay_s ?? 0);

/** A line that leaves the map shows little, and is drawn faintly. */
function links(users, visible) {
  const paths = new Paths();
  for (const user of users) {
    for (const station of user.cluster) {
      const role = station === user.task?.anchor ? "anchor" : "member";
      const reach = visible(station) ? "" : " leaving";
      paths.add(`link ${user.outcome} ${role}${reach}`, line(user.pixel, station.pixel));
    }
  }
  return paths.elements();
}

/** A user's cluster and its other candidates, or a station's users. */
function spotlight(selected, sizes) {
  const spokes = (ends) => ends.map((end) => line(selected.pixel, end.pixel)).join("");
  const others = (selected.links ?? []).filter((link) => !link.serves).map((link) => link.station);
  const ties = selected.cluster ?? selected.users;
  const anchored = (end) => end === selected.task?.anchor || end.task?.anchor === selected;
  const members = ties.filter((end) => !anchored(end));
  const corners = [selected, ...ties].map((each) => each.pixel);
  // Every triangle from the selection to two of its ties: together they make the convex hull.
  const area = selected.cluster ? corners.flatMap((a) => corners.map((b) => [a, b])) : [];
  return [
    svg("path", { class: "candidate", d: spokes(others) }),
    svg(
      "g",
      { class: `halo ${selected.outcome}`, "stroke-width": 5 * sizes.station },
      area.map(([a, b]) => svg("polygon", { points: [selected.pixel, a, b].join(" ") })),
    ),
    svg("path", { class: `tie ${selected.outcome ?? ""}`, d: spokes(ties.filter(anchored)) }),
    svg("path", { class: `tie member ${selected.outcome ?? ""}`, d: spokes(members) }),
    svg("path", {
      class: "ring",
      d: circle(selected.pixel, (selected.links ? sizes.user : sizes.station) + 6),
    }),
  ];
}

const barCorner = ({ pixel: [x, y] }, sizes) => [x - sizes.bar[0] / 2, y + sizes.station];

function stationLayer(stations, sizes, wantedService) {
  const paths = new Paths();
  const labels = [];
  for (const station of stations) {
    paths.add(...stationMark(station.state, station.pixel, sizes.station));
    if (!hasStorage(station) || !sizes.bar[0]) continue;
    const corner = barCorner(station, sizes);
    const { marks, segments } = cacheBar(station, corner, ...sizes.bar);
    for (const mark of marks) paths.add(...mark);
    for (const { held, x, length } of segments) {
      if (held.id === wantedService)
        paths.add("cache wanted", box(x, corner[1], length, sizes.bar[1]));
      if (sizes.bar[1] < 11 || length < 5.4 * held.id.length) continue;
      const place = { x: x + length / 2, y: corner[1] + sizes.bar[1] / 2 + 3.2 };
      labels.push(svg("text", { class: "service", ...place }, held.id));
    }
  }
  return [...paths.elements(), ...labels];
}

const hasStorage = ({ state, storage_bits }) =>
  storage_bits && !["down", "disconnected"].includes(state);

function userLayer(users, sizes) {
  const paths = new Paths();
  for (const user of users) paths.add(...userMark(user.outcome, user.pixel, sizes.user));
  return paths.elements();
}

/** Names, the most wanted first, each on a side of its mark where it covers nothing. */
function names({ stations, users }, selected, sizes, afar) {
  const troubled = stations.filter((station) => station.state !== "up");
  const chosen = selected ? [selected, ...(selected.cluster ?? [])] : [];
  const others = afar
    ? [stations.toSorted(busiestFirst), users.toSorted(worstFirst)].flatMap((ranked) =>
        ranked.filter((each) => each.recent).slice(0, NAMED_FROM_AFAR),
      )
    : [...stations, ...users];
  const wanted = [...new Set([...chosen, ...troubled, ...others])];
  const square = ({ pixel: [x, y] }, r) => [x - r, y - r, 2 * r, 2 * r];
  const covered = [
    ...stations.map((station) => square(station, sizes.station)),
    ...stations.filter(hasStorage).map((station) => [...barCorner(station, sizes), ...sizes.bar]),
    ...(afar ? [] : users.map((user) => square(user, sizes.user))),
  ];
  const overlap = (a, b) => [0, 1].every((i) => a[i] < b[i] + b[i + 2] && b[i] < a[i] + a[i + 2]);
  return wanted.slice(0, MAX_NAMES).map((each) => {
    const state = troubled.includes(each) ? ` ${each.state}` : "";
    const name = shortened(each.id);
    const width = LETTER_PX * (name + state).length;
    const [x, y] = each.pixel;
    const r = (each.links ? sizes.user : sizes.station) + (each === selected ? 9 : 2);
    const beside = [
      [x + r, y - 6],
      [x - r - width, y - 6],
    ];
    if (!afar && each.task?.anchor?.pixel[0] > x) beside.reverse(); // off the line to its anchor
    const corners = [
      ...beside,
      [x - width / 2, y - r - 12],
      [x - width / 2, y + r],
    ];
    const sides = corners.map((corner) => [...corner, width, 12]);
    const free = sides.find((side) => !covered.some((other) => overlap(side, other)));
    const place = free ?? ((state || chosen.includes(each)) && sides[2]);
    if (!place) return null;
    covered.push(place);
    const kind = `name ${each.links && each !== selected ? "minor" : ""}`;
    return svg(
      "text",
      { class: kind, x: place[0] + width / 2, y: place[1] + 10 },
      svg("tspan", {}, name),
      state && svg("tspan", { class: "state" }, state),
    );
  });
}

function shortened(id) {
  const letters = [...id];
  return letters.length > MAX_NAME_LETTERS
    ? `…${letters.slice(1 - MAX_NAME_LETTERS).join("")}`
    : id;
}
