// The panel while nothing is selected: where to look first.

import { stationIcon } from "./glyphs.js";
import { plain, seconds, sum, whole } from "./numbers.js";
import { facts, heading, lately, note, selector, stageBar, table } from "./panel.js";

const LISTED = 8;

const largest = (all, measure) => all.toSorted((a, b) => measure(b) - measure(a)).slice(0, LISTED);

export function overview(frame) {
  if (frame.slot === null) return [note("No slot has finished yet.")];
  const troubled = frame.stations
    .filter((station) => station.state !== "up")
    .map((station) => ({
      cells: [selector(station), [stationIcon(station.state), station.state]],
    }));
  // A user whose uploads have stalled ends no task, and so is not among the worst.
  const [stalled] = largest(frame.users, (user) => user.task?.upload_backlog_s ?? 0);
  const stalled_s = stalled?.task?.upload_backlog_s;
  return [
    troubled.length && [heading("Stations to look at"), table("", ["Station", "State"], troubled)],
    frame.recent.users.size
      ? [worstUsers(frame), busiestStations(frame)].flat()
      : note(`No task has ended in the ${lately(frame)}.`),
    heading("This slot"),
    facts(
      ["Users", whole(frame.users.length)],
      stalled_s && ["Longest upload backlog", selector(stalled), `, ${seconds(stalled_s)}`],
      ["Decided in", seconds(frame.solve_s)],
      frame.fallback && ["Decided by", `the fallback (${frame.fallback})`],
      frame.gap !== null && ["Optimality gap", `${(100 * frame.gap).toFixed(2)}%`],
    ),
  ].flat();
}

function worstUsers(frame) {
  const all = [...frame.recent.users.values()];
  const worst = largest(all, (user) => user.delay_s);
  const rows = worst.map((user) => ({
    cells: [
      selector({ id: user.id, key: `user ${user.id}` }),
      stageBar(user, worst[0].delay_s),
      seconds(user.delay_s),
      whole(user.unserved),
    ],
  }));
  const [unserved, tasks] = ["unserved", "tasks"].map((name) => sum(all.map((each) => each[name])));
  return [
    heading(`Worst users, ${lately(frame)}`),
    table("ranking worst", ["User", "Mean delay", "", "Unserved"], rows),
    note(`Unserved in all: ${whole(unserved)} of ${whole(tasks)} tasks.`),
  ];
}

function busiestStations(frame) {
  const anchors = frame.stations.filter((station) => station.recent);
  const rows = largest(anchors, (station) => station.tasks_per_s).map((station) => ({
    cells: [
      selector(station),
      plain(station.tasks_per_s),
      seconds(station.recent.delay_s),
      ...(frame.queueing ? [seconds(station.backlog_s)] : []),
    ],
  }));
  return [
    heading(`Busiest stations, ${lately(frame)}`),
    table("busiest", ["Station", "Tasks/s", "Delay", ...(frame.queueing ? ["Backlog"] : [])], rows),
  ];
}
