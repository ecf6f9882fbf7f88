// The protocol's rules: a message from the controller goes in, and its answer comes out.
"use strict";

const { randomUUID } = require("node:crypto");
const radio = require("./radio.js");

// With load_bps 0, a service is ready as soon as it is ordered.
const CAPACITY = { storage_bits: 8e9, cpu_hz: 8e9, max_users: radio.ANTENNAS, load_bps: 0 };
const ROUNDING = 1 + 1e-9;

class Station {
  constructor(id) {
    this.id = id;
    this.instance = randomUUID();
    this.newest = { epoch: 0, slot: 0 };
    this.network = null; // the Welcome of the newest epoch
    this.catalogue = new Map();
    this.held = []; // service ids
    this.epochStartMs = 0; // when that epoch's controller started
    this.users = null; // those in the newest slot's Report, if it had one
    this.outcomes = []; // not yet reported; they outlast a stream (rule 10)
  }

  hello() {
    const { epoch } = this.newest;
    return {
      hello: {
        protocol_version: 1,
        station_id: this.id,
        antennas: radio.ANTENNAS,
        instance: this.instance,
        held_service_ids: this.held,
        // With these, a controller whose clock is behind can move its epoch past ours.
        newest_epoch: epoch,
        newest_epoch_age_s: epoch && (performance.now() - this.epochStartMs) / 1000,
      },
    };
  }

  receive(message) {
    switch (message.kind) {
      case "welcome":
        return this.join(message.welcome);
      case "tick":
        return this.isCurrent(message.tick) && { report: this.report() };
      case "decision":
        return this.isCurrent(message.decision) && { ack: this.apply(message.decision) };
      case "rejection":
        return console.error("rejected:", JSON.stringify(message.rejection.reason));
      default:
        return undefined; // rule 7
    }
  }

  // Rule 11: it may come at any time.
  join(welcome) {
    if (welcome.epoch < this.newest.epoch) return;
    if (welcome.epoch > this.newest.epoch) {
      this.newest = { epoch: welcome.epoch, slot: 0 };
      this.epochStartMs = performance.now() - 1000 * welcome.uptime_s;
      this.outcomes = [];
      this.users = null;
    }
    this.network = welcome;
    this.catalogue = new Map(welcome.catalogue.map((service) => [service.id, service]));
    // Another catalogue may lack what is held, or give it another size.
    this.held = this.held.filter((id) => this.catalogue.has(id));
    while (this.serviceFault(this.held)) this.held.pop();
    console.error(`joined epoch ${welcome.epoch}`);
  }

  // Rule 5.
  isCurrent({ epoch, slot }) {
    const order = epoch - this.newest.epoch || slot - this.newest.slot;
    if (order > 0) [this.newest, this.users] = [{ epoch, slot }, null];
    return order >= 0;
  }

  // Rules 2 and 8: for a repeated Tick it does not listen again.
  report() {
    this.users ??= radio.listen(this.id, [...this.catalogue.keys()]);
    const column = (name) => this.users.map((user) => user[name]);
    const gains = column("gains").flat(2);
    const csi = Buffer.alloc(4 * gains.length);
    gains.forEach((value, index) => csi.writeFloatLE(value, 4 * index));
    return {
      ...this.newest,
      capacity: CAPACITY,
      heard: {
        user_ids: column("id"),
        bands: column("band"),
        powers_w: column("powerW"),
        csi,
        noise_w: radio.NOISE_W,
        task_service_ids: column("serviceId"),
        task_bits: column("bits"),
        task_cycles: column("cycles"),
      },
      cache: this.held.map((service_id) => ({ service_id, remaining_bits: 0 })),
      outcomes: this.outcomes.splice(0),
    };
  }

  // Rules 3, 4 and 9: everything is checked before anything changes.
  apply({ epoch, slot, assignments, service_ids }) {
    if (!this.users) return { epoch, slot, refusal: "no Report was sent for this slot" };
    const users = assignments.map(({ user_id }) => this.users.find(({ id }) => id === user_id));
    const refusal = this.serviceFault(service_ids) || userFault(users);
    if (refusal) return { epoch, slot, refusal };
    this.held = [...new Set(service_ids)];
    assignments.forEach(({ anchor_id, at_edge }, index) => {
      if (anchor_id === this.id) this.outcomes.push({ slot, ...this.run(users[index], at_edge) });
    });
    return { epoch, slot };
  }

  serviceFault(ids) {
    const unknown = ids.find((id) => !this.catalogue.has(id));
    if (unknown !== undefined) return `the service ${unknown} is not in the catalogue`;
    const sum = (field) => ids.reduce((total, id) => total + this.catalogue.get(id)[field], 0);
    if (sum("size_bits") > CAPACITY.storage_bits * ROUNDING) return "not enough storage";
    if (sum("cpu_hz") > CAPACITY.cpu_hz * ROUNDING) return "not enough CPU";
    return "";
  }

  run(user, atEdge) {
    const { backbone_bps, timeout_s } = this.network;
    const outcome = { user_id: user.id, uplink_s: Math.min(radio.upload(user), timeout_s) };
    if (outcome.uplink_s >= timeout_s) return { ...outcome, result: "TASK_RESULT_UNSERVED" };
    if (atEdge && this.held.includes(user.serviceId)) {
      const processing_s = user.cycles / this.catalogue.get(user.serviceId).cpu_hz;
      return { ...outcome, result: "TASK_RESULT_EDGE", processing_s };
    }
    return { ...outcome, result: "TASK_RESULT_CLOUD", processing_s: user.bits / backbone_bps };
  }
}

function userFault(users) {
  if (users.some((user) => !user?.serviceId)) return "a user has no task at this station";
  const crowded = ({ band }) => users.filter((u) => u.band === band).length > CAPACITY.max_users;
  return users.some(crowded) ? "more users on a band than max_users" : "";
}

module.exports = { Station };
