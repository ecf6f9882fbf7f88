// Where to draw everything. Reported positions are used as they are. The others are guessed from
// who hears whom, and then remembered, so that nothing jumps from slot to slot.

import { distance, sum } from "./numbers.js";

const SPACING_M = 100; // between guessed stations, where nothing gives the scale
const USER_GLIDE = 0.03; // the share of the way that a guessed user moves in one frame
const POWER_ITERATIONS = 100;
const GOLDEN_ANGLE = Math.PI * (3 - Math.sqrt(5));

export class Layout {
  #stations = new Map(); // guesses, by id
  #users = new Map();
  #lastReported = new Map(); // users' positions: under standing timing a silent user stays listed
  #informed = false; // whether any user was heard when the stations were guessed

  /** Sets `at`, in metres east and north, on each of the frame's stations and users. */
  place({ stations, users }) {
    if (!this.#informed && users.some((user) => user.links.length)) {
      this.#informed = true;
      this.#stations.clear();
    }
    for (const user of users) user.position ??= this.#lastReported.get(user.id);
    this.#lastReported = new Map(users.map((user) => [user.id, user.position]));
    for (const each of stations) each.at = each.position ?? this.#stations.get(each.id);
    const reported = [...stations, ...users].flatMap((each) =>
      each.position ? [each.position] : [],
    );
    const { width, height } = bounds(reported);
    const spacing = Math.max(width, height) / Math.sqrt(stations.length) || SPACING_M;
    if (!reported.length && !stations.some((each) => each.at)) arrange(stations, users, spacing);
    fitIn(stations, users, spacing);
    this.#stations = guesses(stations);
    const { centre } = bounds(stations.map((each) => each.at));
    for (const user of users) user.at = user.position ?? this.#guessUser(user, centre, spacing);
    this.#users = guesses(users);
  }

  #guessUser(user, centre, spacing) {
    const before = this.#users.get(user.id);
    const heard = amongStations(user);
    if (before && !heard) return before;
    const aim = around(heard ?? centre, 0.3 * spacing, GOLDEN_ANGLE * hash(user.id));
    return before?.map((value, axis) => value + USER_GLIDE * (aim[axis] - value)) ?? aim;
  }
}

export function bounds(points) {
  const [[west, east], [south, north]] = [0, 1].map((axis) => {
    const values = points.length ? points.map((point) => point[axis]) : [0];
    return [Math.min(...values), Math.max(...values)];
  });
  const corners = [
    [west, south],
    [east, north],
  ];
  const centre = [(west + east) / 2, (south + north) / 2];
  return { corners, centre, width: east - west, height: north - south };
}

const guesses = (all) =>
  new Map(all.filter((each) => !each.position).map(({ id, at }) => [id, at]));
const around = ([x, y], radius, angle) => [
  x + radius * Math.cos(angle),
  y + radius * Math.sin(angle),
];
const hash = (id) =>
  [...id].reduce((value, letter) => (31 * value + letter.codePointAt(0)) % 65521, 0);

// Received power falls with about the fourth power of distance, so this goes as 1 / distance².
const nearness = (link) => 10 ** (link.snr_db / 20);

/** The mean of [point, weight] pairs, or undefined if there are none. */
function centroid(pairs) {
  const total = sum(pairs.map(([, weight]) => weight));
  if (!total) return undefined;
  return [0, 1].map((axis) => sum(pairs.map(([at, weight]) => at[axis] * weight)) / total);
}

function amongStations(user) {
  const placed = user.links.filter((link) => link.station.at);
  return centroid(placed.map((link) => [link.station.at, nearness(link)]));
}

/** Puts each station that has no place into a free spot beside the users that it hears. */
function fitIn(stations, users, spacing) {
  let homeless;
  while ((homeless = stations.filter((each) => !each.at)).length) {
    const pulls = new Map(homeless.map((each) => [each, []]));
    for (const user of users) {
      const at = user.position ?? amongStations(user);
      if (at) for (const link of user.links) pulls.get(link.station)?.push([at, nearness(link)]);
    }
    const taken = stations.flatMap((each) => (each.at ? [each.at] : []));
    const pulled = homeless.filter((each) => pulls.get(each).length);
    for (const station of pulled.length ? pulled : homeless) {
      const aim = centroid(pulls.get(station)) ?? bounds(taken).centre;
      taken.push((station.at = freeSpot(aim, taken, 0.6 * spacing)));
    }
  }
}

/** The first point on a spiral around `aim` that keeps `gap` from all that are `taken`. */
function freeSpot(aim, taken, gap) {
  for (let step = 0; ; step++) {
    const spot = around(aim, 0.5 * gap * Math.sqrt(step), GOLDEN_ANGLE * step);
    if (step > 20 * taken.length || taken.every((at) => distance(at, spot) >= gap)) return spot;
  }
}

/** Deals all stations onto a hexagonal grid, with those that hear the same users close together. */
function arrange(stations, users, spacing) {
  const [across, along] = smoothestAxes(stations, users);
  const order = [...stations.keys()].sort((a, b) => across[a] - across[b]);
  const rows = Math.ceil(Math.sqrt(order.length));
  for (let column = 0; column * rows < order.length; column++) {
    const members = order.slice(column * rows, (column + 1) * rows);
    members
      .sort((a, b) => along[a] - along[b])
      .forEach((index, row) => {
        const north = row - members.length / 2 + (members.length === rows ? (column % 2) / 2 : 0);
        stations[index].at = [column * spacing, north * spacing];
      });
  }
}

/**
 * Two coordinates per station that differ least between stations with a user in common: the
 * first eigenvectors of the random walk station -> user -> station, found by power iteration.
 */
function smoothestAxes(stations, users) {
  const indexes = new Map(stations.map((each, index) => [each, index]));
  const groups = users.map((user) => user.links.map((link) => indexes.get(link.station)));
  const dot = (a, b) => a.reduce((total, value, index) => total + value * b[index], 0);
  const axes = [stations.map(() => 1 / Math.sqrt(stations.length))];
  for (const seed of [1, 2]) {
    let axis = stations.map((_, index) => Math.sin(seed * (index + 1) ** 2));
    for (let round = 0; round < POWER_ITERATIONS; round++) {
      axis = walked(axis, groups);
      for (const other of axes) {
        const overlap = dot(axis, other);
        axis = axis.map((value, index) => value - overlap * other[index]);
      }
      const length = Math.sqrt(dot(axis, axis)) || 1;
      axis = axis.map((value) => value / length);
    }
    axes.push(axis);
  }
  return axes.slice(1);
}

/** Each station's mean over its users' means. Each of `groups` lists its strongest first. */
function walked(values, groups) {
  const totals = new Float64Array(values.length);
  // Starting above 0 fades stations that are cut off, which would otherwise take over an axis.
  const weights = new Float64Array(values.length).fill(0.05);
  for (const group of groups) {
    let [total, weight] = [0, 0];
    for (let rank = 1; rank <= group.length; rank++) {
      total += values[group[rank - 1]] / rank;
      weight += 1 / rank;
    }
    for (let rank = 1; rank <= group.length; rank++) {
      totals[group[rank - 1]] += total / weight / rank;
      weights[group[rank - 1]] += 1 / rank;
    }
  }
  return values.map((_, index) => totals[index] / weights[index]);
}
