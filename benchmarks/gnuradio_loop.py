"""The loop through GNU Radio: predicted against decoded SINR, and what control does to the rate.

python benchmarks/gnuradio_loop.py [--seeds 2] [--slots 24]
"""

import argparse

import numpy as np

import harness  # noqa: F401 - makes tests/support importable
from support.gnuradio import errors_db, mean_kbps, run_example


def pooled(runs, part="clear"):
    return [each for run in runs for each in run[part]]


def print_errors(name, uplinks):
    errors = errors_db(uplinks)
    size = np.abs(errors)
    print(
        f"{name:24} {len(errors):4} of {len(uplinks):4} tasks decoded: mean {errors.mean():+.2f}, "
        f"95th percentile {np.percentile(size, 95):.2f}, worst {size.max():.2f} dB; "
        f"{np.mean(size <= 2):.1%} within 2 dB"
    )


def slots_to_move(run, station):
    """How many slots after the blockage some cluster still had the station."""
    slots = [each["slot"] for each in run["blocked"] if station in each["cluster"]]
    return max(slots, default=run["blocked_after_slot"]) - run["blocked_after_slot"]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seeds", type=int, default=2)
    parser.add_argument("--slots", type=int, default=24)
    arguments = parser.parse_args()

    def runs(*flags, slots=arguments.slots, **settings):
        return [
            run_example(f"--seed={seed}", f"--slots={slots}", *flags, **settings)
            for seed in range(arguments.seeds)
        ]

    flat, multipath = runs("--flat"), runs("--block=bs1", slots=2 * arguments.slots)
    print("Predicted less measured SINR")
    print_errors("flat", pooled(flat))
    print_errors("multipath", pooled(multipath))
    print_errors("multipath, per-station", pooled(runs(wideband="per-station")))
    print_errors("multipath, cellular", single := pooled(runs("--policy=cellular")))

    before, after = mean_kbps(pooled(multipath)), pooled(multipath, "blocked")
    cellular = mean_kbps(single)
    print("\nMean rate of a user, with multipath")
    print(f"jo-cdsd {before:.0f} kbit/s, cellular {cellular:.0f}: {before / cellular:.1f} times")
    print(
        f"with bs1 blocked: {mean_kbps(after):.0f} kbit/s ({mean_kbps(after) / before:.0%}); "
        f"{mean_kbps(after, 'unmoved_rate_bps'):.0f} with the clusters unmoved; "
        f"slots until they had moved: {[slots_to_move(run, 'bs1') for run in multipath]}"
    )


if __name__ == "__main__":
    main()
