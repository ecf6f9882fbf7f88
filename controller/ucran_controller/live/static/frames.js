// Fetching the controller's frames, and joining up what is in them.

import { clamp, sum } from "./numbers.js";

export const STAGES = ["handover", "uplink", "queue", "processing"];

const FARTHEST_M = 1e9; // the protocol allows positions so large that drawing them would overflow
const POLL_MS = 200;
const RETRY_MS = 1000;
const GIVE_UP_MS = 5000;

const sleep = (ms) => new Promise((resolve) => setTimeout(resolve, ms));

/** Calls `onFrame` for ever while `wanted()`: with each answer, or with null if none came. */
export async function follow(wanted, onFrame) {
  for (;;) {
    await new Promise(requestAnimationFrame); // never comes while the tab is hidden
    let frame;
    if (wanted()) {
      frame = await fetchFrame().catch(() => null);
      if (wanted()) queueMicrotask(() => onFrame(frame)); // an error there must not end this loop
    }
    await sleep(frame === null ? RETRY_MS : POLL_MS);
  }
}

async function fetchFrame() {
  const response = await fetch("internal/frame.json", { signal: AbortSignal.timeout(GIVE_UP_MS) });
  return joined(await response.json());
}

/** A table's rows, from its columns. */
function rows(columns = {}) {
  const table = [];
  for (const [name, values] of Object.entries(columns)) {
    values.forEach((value, index) => ((table[index] ??= {})[name] = value));
  }
  return table;
}

/** Rows that have stages, each with their total. */
const delayRows = (columns) =>
  rows(columns).map((row) =>
    Object.assign(row, { delay_s: sum(STAGES.map((stage) => row[`${stage}_s`] ?? 0)) }),
  );

const keyed = (table, column) => new Map(table.map((row) => [row[column], row]));

/** Replaces indexes by the things themselves, and gives each a `key` that outlives the frame. */
function joined(frame) {
  const { stations } = frame;
  const [users, tasks] = [rows(frame.users), delayRows(frame.tasks)];
  const recent = {
    duration_s: frame.recent.duration_s,
    users: keyed(delayRows(frame.recent.users), "id"),
    anchors: keyed(delayRows(frame.recent.anchors), "id"),
    newest: keyed(delayRows(frame.recent.newest), "user_id"),
  };
  for (const each of [...stations, ...users]) {
    each.position &&= each.position.map((metres) => clamp(metres, -FARTHEST_M, FARTHEST_M));
  }
  for (const station of stations) {
    const anchored = recent.anchors.get(station.id);
    const copies_s = station.cache.map((held) => held.backlog_s);
    Object.assign(station, {
      key: `station ${station.id}`,
      users: [],
      recent: anchored,
      tasks_per_s: anchored ? anchored.tasks / recent.duration_s : 0,
      backlog_s: Math.max(station.backhaul_backlog_s, ...copies_s),
    });
    for (const held of station.cache) {
      held.loaded = held.remaining_bits ? 1 - held.remaining_bits / held.size_bits : 1;
    }
  }
  users.forEach((user, index) => {
    const task = tasks[index];
    if (task) task.anchor = stations[task.anchor];
    Object.assign(user, { key: `user ${user.id}`, task, links: [], cluster: [] });
  });
  for (const link of rows(frame.links).sort((a, b) => b.snr_db - a.snr_db)) {
    const user = users[link.user];
    link.station = stations[link.station];
    user.links.push(link);
    if (link.serves) {
      user.cluster.push(link.station);
      link.station.users.push(user);
    }
  }
  for (const user of users) {
    user.recent = recent.users.get(user.id);
    Object.assign(user, outcomeOf(user, recent.newest.get(user.id), frame));
  }
  return { ...frame, users, recent };
}

/**
 * Under standing timing, and at a gateway, a user's row is not one task whose outcome comes next.
 * Such a user shows its newest task that has ended, and never a prediction.
 */
function outcomeOf({ task, links }, newest, { timing, slot }) {
  const standing = timing === "standing" || links.some((link) => link.station.gateway);
  const measured = standing || (task && newest?.slot === slot) ? newest : undefined;
  const unmeasured = task ? (standing ? "idle" : task.outcome) : "background";
  return { standing, measured, outcome: measured?.outcome.replace("lost", "unserved") ?? unmeasured };
}
