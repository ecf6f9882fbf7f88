// The page's state, and the controls that change it.

import { Camera } from "./camera.js";
import { Charts } from "./charts.js";
import { byId, html, setText } from "./dom.js";
import { follow } from "./frames.js";
import { inspect } from "./inspector.js";
import { Layout } from "./layout.js";
import { guessNote, legend } from "./legend.js";
import { drawMap, nearest, showsLoad } from "./map.js";
import { seconds, whole } from "./numbers.js";

const STALL_S = 3;
const ZOOM_STEP = 1.5;
const byName = new Intl.Collator("en", { numeric: true }).compare;

let frame = null;
let layout = new Layout();
let selectedKey = "";
let paused = false;
let reachable = true;
let slotSeenAt_ms = 0;
let inspectedKey = "";
let pickerKeys = "";
let drawPending = false;

const [map, picker, inspector] = ["map", "picker", "inspector"].map(byId);
const charts = new Charts(byId("charts"));
const camera = new Camera(
  map,
  redraw,
  (pixel) => frame && select(nearest(frame, pixel)?.key ?? ""),
);

function receive(next) {
  reachable = next !== null;
  if (next) {
    if (frame && next.epoch !== frame.epoch) {
      layout = new Layout(); // it may be another network
      camera.forget();
    }
    if (next.slot !== frame?.slot) slotSeenAt_ms = performance.now();
    next.users.sort((a, b) => byName(a.id, b.id));
    next.stations.sort((a, b) => byName(a.id, b.id));
    layout.place(next);
    frame = next;
  }
  draw();
}

const selection = () =>
  frame && [...frame.users, ...frame.stations].find((each) => each.key === selectedKey);

function select(key) {
  selectedKey = key;
  const selected = selection();
  if (selected) {
    const ties = selected.cluster ?? selected.users;
    camera.reveal([selected, ...ties].map((each) => each.pixel));
  }
  redraw();
}

function selectNextUser(step) {
  const users = frame?.users ?? [];
  const index = users.findIndex((user) => user.key === selectedKey);
  select(users.at((Math.max(index, step < 0 ? 0 : -1) + step) % users.length)?.key ?? "");
}

function togglePause() {
  paused = !paused;
  redraw();
}

function status() {
  if (paused) return "Paused";
  if (!reachable) return "Reconnecting";
  if (!frame) return "Connecting";
  if (frame.stations.every((station) => station.state === "disconnected"))
    return "Waiting for stations";
  if (frame.slot === null) return "Starting";
  if (frame.trouble) return "Unhealthy";
  const quiet_s = (performance.now() - slotSeenAt_ms) / 1000;
  return quiet_s > STALL_S + 2 * frame.slot_s ? "No new slots" : "Live";
}

function redraw() {
  if (!drawPending) requestAnimationFrame(draw);
  drawPending = true;
}

function draw() {
  drawPending = false;
  setText(byId("status"), (document.body.dataset.status = status()));
  setText(byId("pause"), paused ? "Resume" : "Pause");
  if (!frame) return;
  const selected = selection();
  const clusters = frame.clustering === "shared" ? "one shared cluster" : "per-user clusters";
  const setting = [frame.policy, clusters, `${frame.timing} timing`, seconds(frame.slot_s)];
  setText(byId("setting"), `${setting.join(" · ")} slots`);
  setText(byId("trouble"), frame.slot === null ? "" : frame.trouble);
  setText(byId("slot"), frame.slot === null ? "" : `slot ${whole(frame.slot)}`);
  setText(byId("guessed"), guessNote(frame));
  byId("legend").replaceChildren(...legend(frame, showsLoad(camera, frame), selected));
  fillInspector(selected);
  fillPicker(selected);
  charts.draw(frame);
  drawMap(map, camera, frame, selected);
}

/** A button must outlast a press on it, and keep the keyboard's focus from frame to frame. */
function fillInspector(selected) {
  if (inspectedKey === selectedKey && inspector.querySelector("button:active")) return;
  inspectedKey = selectedKey;
  const focusedKey = inspector.querySelector("button:focus-visible")?.value;
  inspector.replaceChildren(...inspect(frame, selectedKey, selected));
  const buttons = [...inspector.querySelectorAll("button")];
  const focused = focusedKey && (buttons.find((each) => each.value === focusedKey) ?? map);
  focused?.focus({ preventScroll: true });
}

/** Touches the list only when it must, as that disturbs someone who has it open. */
function fillPicker(selected) {
  const option = ({ key }) => html("option", { value: key }, key);
  const missing = selectedKey && !selected ? [{ key: selectedKey }] : [];
  const keys = JSON.stringify(
    [...missing, ...frame.users, ...frame.stations].map((each) => each.key),
  );
  if (keys !== pickerKeys) {
    pickerKeys = keys;
    picker.replaceChildren(
      html("option", { value: "" }, "Select a user or station"),
      ...missing.map(option),
      html("optgroup", { label: "Users" }, frame.users.map(option)),
      html("optgroup", { label: "Stations" }, frame.stations.map(option)),
    );
  }
  if (picker.value !== selectedKey) picker.value = selectedKey;
}

const KEYS = new Map([
  ["ArrowRight", () => selectNextUser(1)],
  ["ArrowDown", () => selectNextUser(1)],
  ["ArrowLeft", () => selectNextUser(-1)],
  ["ArrowUp", () => selectNextUser(-1)],
  ["Escape", () => select("")],
  [" ", togglePause],
  ["+", () => camera.zoomBy(ZOOM_STEP, selection()?.pixel)],
  ["-", () => camera.zoomBy(1 / ZOOM_STEP, selection()?.pixel)],
  ["0", () => camera.fit()],
]);

map.addEventListener("keydown", (event) => {
  if (event.ctrlKey || event.metaKey || event.altKey || !KEYS.has(event.key)) return;
  event.preventDefault();
  KEYS.get(event.key)();
});
for (const [id, key] of [
  ["pause", " "],
  ["zoom-in", "+"],
  ["zoom-out", "-"],
  ["zoom-fit", "0"],
]) {
  byId(id).addEventListener("click", KEYS.get(key));
}
picker.addEventListener("change", () => select(picker.value));
inspector.addEventListener("click", ({ target }) => {
  const button = target.closest("button");
  if (button) select(button.value);
});
follow(() => !paused, receive);
