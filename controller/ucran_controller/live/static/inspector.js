// The panel beside the map, for one user or one station.

import { html, quoted } from "./dom.js";
import { STAGES } from "./frames.js";
import { OUTCOMES, STATES, box, icon, progressIcon, stationIcon, userIcon } from "./glyphs.js";
import { counted, decibels, percent, plain, prefixed, seconds, sum, whole } from "./numbers.js";
import { overview } from "./overview.js";
import { facts, heading, headline, lately, note, selector, stageBar, table } from "./panel.js";

const SNR_BAR_PX = 56;

export function inspect(frame, key, selected) {
  const about = selected ? (selected.links ? aboutUser : aboutStation) : aboutUnheard;
  return (key ? about(selected ?? key, frame) : overview(frame)).flat().filter(Boolean);
}

function aboutUnheard(key, frame) {
  const recent = key.startsWith("user ") && frame.recent.users.get(key.slice("user ".length));
  return [
    note("No station reported it in this slot."),
    recent && [facts(tally(recent, frame)), ...delays([["Mean", recent]])],
  ];
}

const tally = ({ tasks, unserved }, frame) => [
  `Tasks, ${lately(frame)}`,
  `${whole(tasks)}, ${whole(unserved)} unserved`,
];

function aboutUser(user, frame) {
  const { task, measured, recent, outcome, standing } = user;
  const { name } = OUTCOMES[outcome];
  const columns = [
    task && !standing && ["Predicted", task],
    (standing ? measured : task) && [standing ? "Last" : "Measured", measured],
    recent && ["Mean", recent],
  ].filter(Boolean);
  const sinr = user.cluster.length && task && decibels(task.sinr_db);
  return [
    headline(userIcon(outcome), task && !measured && !standing ? `${name}, predicted` : name),
    html("p", { class: "reason" }, reason(user, frame)),
    facts(
      task?.bits && [
        standing ? "Expected task" : "Task",
        `${prefixed(task.bits, "bit")} for `,
        task.service === null ? "another service" : quoted(task.service),
        `, band ${user.band}`,
      ],
      task && ["Predicted SINR", sinr ? `${sinr}, ${frame.receiver.toUpperCase()}` : "none"],
      task && frame.queueing && ["Upload backlog", seconds(task.upload_backlog_s)],
      recent && tally(recent, frame),
    ),
    columns.length && delays(columns),
    user.links.length && [heading("Candidate stations"), candidates(user)],
  ];
}

function reason(user, frame) {
  const { task, measured, outcome, standing } = user;
  if (outcome === "idle") return `None of its tasks has ended in the ${lately(frame)}.`;
  if (outcome === "background")
    return `It has no task, but interferes on band ${user.band}. Its cluster is not the controller's choice.`;
  const subject = standing ? `Its last task, of slot ${whole(measured.slot)},` : "It";
  if (outcome === "unserved") {
    const foreseen = user.cluster.length ? "its upload is too slow" : "it was given no cluster";
    return [`${subject} is charged the timeout: `, quoted(measured?.reason ?? foreseen), "."];
  }
  if (!standing) return sameSlotReason(task, outcome);
  const [service, anchor] = [measured.service_id, measured.anchor_id].map(quoted);
  return outcome === "edge"
    ? [`${subject} ran on `, anchor, "'s copy of ", service, "."]
    : [`${subject} was for `, service, ". ", anchor, " forwarded it to the cloud."];
}

function sameSlotReason(task, outcome) {
  if (task.service === null) return "Its service is not in the catalogue.";
  const [service, anchor] = [task.service, task.anchor?.id].map(quoted);
  const [edge, cloud] = [task.edge_s, task.cloud_s].map(seconds);
  if (outcome === "edge")
    return [anchor, " has ", service, ` ready. In the cloud, processing would take ${cloud}.`];
  if (task.edge_s > task.cloud_s) return `The cloud is faster: a station would take ${edge}.`;
  if (task.anchor?.cache.some((held) => held.id === task.service && !held.remaining_bits))
    return [anchor, " has ", service, " ready, but forwarded the task."];
  return ["Its anchor does not have ", service, ` ready. There, processing would take ${edge}.`];
}

/** The stages side by side, for pairs of a title and its delays. The bar shows the last pair. */
function delays(columns) {
  const known = columns.map(([, each]) => each).filter(Boolean);
  const row = (label, field) => [
    label,
    ...columns.map(([, each]) => (each ? (field in each ? seconds(each[field]) : "–") : "not yet")),
  ];
  const rows = STAGES.map((stage) => ({
    cells: row([icon([[`area ${stage}`, box(1, 3, 12, 10)]]), stage], `${stage}_s`),
  }));
  rows.push({ cells: row([icon([]), "total"], "delay_s"), strong: true });
  return [
    heading("Where the delay went"),
    stageBar(known.at(-1)),
    table("delays", ["", ...columns.map(([title]) => title)], rows),
  ];
}

function candidates({ links, task }) {
  const strongest_db = Math.max(links[0].snr_db, 30);
  const rows = links.map(({ station, snr_db, serves }) => {
    const length = Math.max((SNR_BAR_PX * snr_db) / strongest_db, 1);
    const bar = icon([[serves ? "snr serves" : "snr", box(0, 4, length, 8)]], SNR_BAR_PX);
    const role = station === task?.anchor ? "anchor" : serves ? "cluster" : "";
    const held = station.cache.find((each) => each.id === task?.service);
    return {
      cells: [selector(station), role, [bar, decibels(snr_db)], held ? readiness(held) : "–"],
      strong: serves,
    };
  });
  return table("candidates", ["Station", "Role", "SNR", quoted(task?.service)], rows);
}

const readiness = (held) => (held.remaining_bits ? percent(held.loaded) : "ready");

function aboutStation(station, frame) {
  const { state, refusal, cache, recent, backhaul_backlog_s } = station;
  const used_bits = sum(cache.map((held) => held.size_bits));
  const services = cache.map((held) => ({
    cells: [
      quoted(held.id),
      prefixed(held.size_bits, "bit"),
      [progressIcon(held.loaded), readiness(held)],
      frame.queueing && backhaul_backlog_s !== null ? seconds(held.backlog_s) : "–",
    ],
  }));
  const served = station.users.map((user) => ({
    cells: [
      selector(user),
      [userIcon(user.outcome), OUTCOMES[user.outcome].name],
      user.recent ? seconds(user.recent.delay_s) : "–",
    ],
    strong: user.task?.anchor === station,
  }));
  return [
    headline(stationIcon(state), state),
    html("p", { class: "reason" }, STATES[state].meaning, refusal && [" ", quoted(refusal)]),
    facts(
      ["Radio", counted(station.antennas, "antenna")],
      ["Storage", `${prefixed(used_bits, "bit")} of ${prefixed(station.storage_bits, "bit")}`],
      ["CPU", prefixed(station.cpu_hz, "Hz")],
      ["Load", `${plain(station.tasks_per_s)} tasks/s as anchor`],
      recent && tally(recent, frame),
      frame.queueing &&
        backhaul_backlog_s !== null && ["Backhaul backlog", seconds(backhaul_backlog_s)],
    ),
    recent && delays([["Mean", recent]]),
    heading("Cache"),
    services.length
      ? table("cached", ["Service", "Size", "Loaded", "Backlog"], services)
      : note("Empty."),
    heading("Users"),
    served.length ? table("", ["User", "Outcome", "Mean delay"], served) : note("None."),
  ];
}
