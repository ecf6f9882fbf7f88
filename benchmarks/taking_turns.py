"""One run of simulate.py. After each turn it prints the CPU seconds, and waits for a line."""

import itertools
import json
import sys
import time
from collections.abc import Callable
from importlib import import_module


def turn_taker(slots_per_turn: int) -> Callable[[object], None]:
    """What to call after each slot."""
    slots, start_s, results = itertools.count(1), time.process_time(), sys.stdout
    sys.stdout = sys.stderr  # where nothing else has set logs up, they would be printed

    def after_slot(_: object) -> None:
        nonlocal start_s
        if next(slots) % slots_per_turn == 0:
            print(time.process_time() - start_s, file=results, flush=True)
            if not sys.stdin.readline():
                sys.exit()
            start_s = time.process_time()

    return after_slot


def run_mobile_env(after_slot: Callable[[object], None]) -> None:
    from mobile_env.core.base import MComCore
    from mobile_env.core.entities import BaseStation, UserEquipment

    config = MComCore.default_config()
    places = [(20 + 40 * (m % 5), 50 + 100 * (m // 5)) for m in range(10)]
    stations = [BaseStation(m, place, **config["bs"]) for m, place in enumerate(places)]
    env = MComCore(stations, [UserEquipment(u, **config["ue"]) for u in range(20)], config)
    env.reset(seed=0)
    env.action_space.seed(0)
    while True:
        if any((step := env.step(env.action_space.sample()))[2:4]):
            env.reset()
        after_slot(step)


def main() -> None:
    package, slots_per_turn, name, settings = json.loads(sys.argv[1])
    after_slot = turn_taker(slots_per_turn)
    if package == "mobile_env":
        run_mobile_env(after_slot)
    else:
        scenario = import_module(f"{package}.scenarios").load_scenario(name, settings)
        import_module(f"{package}.simulation").simulate(scenario, 10**6, on_slot=after_slot)


if __name__ == "__main__":
    main()
