"""A stock Stable-Baselines3 learner on `ucran/Network-v0`, beside other policies on unseen seeds.

    pip install stable-baselines3
    python benchmarks/learning.py [--steps N] [--weights FILE.zip] [--train-only]

PPO chooses the caches of `campus` with its default settings, and `jo-cdsd` the clusters. Training
draws its worlds from seeds above 2^32, so it never meets those on which it is judged. The untrained
network is there to show how much of the result is learning.
"""

import argparse
import sys
import time
from pathlib import Path

import gymnasium
import numpy as np
import pandas as pd
import torch
from stable_baselines3 import PPO

import ucran

SCENARIO, SLOTS, SEEDS = "campus", 200, range(1000, 1005)


def judged(make_policy):
    """Each seed's summary, and its mean reward as the environment works it out."""
    rows = []
    for seed in SEEDS:
        run = ucran.simulate(SCENARIO, make_policy(seed), SLOTS, seed=seed, progress=False)
        slots, users = run.slots, ucran.load(SCENARIO).users.count
        drift_s = slots.queue.shift(fill_value=0) / slots.v * (slots.cost - slots.budget)
        reward = -run.tasks.delay_s.sum() / users / SLOTS - drift_s.mean()
        rows.append({"reward": reward, **run.summary})
    return pd.DataFrame(rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--steps", type=int, default=8192)
    parser.add_argument("--weights", type=Path, help="go on from this file, and save to it")
    parser.add_argument("--train-only", action="store_true")
    options = parser.parse_args()
    torch.set_num_threads(1)
    env = gymnasium.make("ucran/Network-v0", scenario=SCENARIO, control="caches", slots=SLOTS)
    untrained, model = (PPO("MultiInputPolicy", env, seed=0, device="cpu") for _ in range(2))
    if options.weights and options.weights.exists():
        model = PPO.load(options.weights, env, device="cpu")
        model.set_random_seed(model.num_timesteps)  # or it would meet the same worlds again
    start_s = time.process_time()
    model.learn(options.steps, reset_num_timesteps=False)
    print(f"{model.num_timesteps:,} steps in all; {time.process_time() - start_s:.0f} CPU s now")
    if options.weights:
        model.save(options.weights)
    if options.train_only:
        return

    def at_random(seed):
        rng = np.random.default_rng(seed)
        return ucran.LearnedPolicy(lambda _: rng.uniform(-1, 1, env.action_space.shape), SCENARIO)

    results = {"random actions": judged(at_random)}
    results["PPO, untrained"] = judged(lambda _: ucran.LearnedPolicy(untrained, SCENARIO))
    results["PPO"] = judged(lambda _: ucran.LearnedPolicy(model, SCENARIO))
    results |= {name: judged(lambda _, name=name: name) for name in ("uplink-lru", "jo-cdsd")}
    columns = ["reward", "mean_delay_s", "p95_delay_s", "hit_ratio", "mean_cost", "unserved"]
    table = pd.DataFrame({name: runs[columns].mean() for name, runs in results.items()}).T
    gain = results["PPO"].reward - results["random actions"].reward
    print(table.round(4).to_string())
    print(
        f"PPO has the higher reward than random actions on {(gain > 0).sum()} of {len(gain)} seeds"
    )
    sys.exit(0 if gain.mean() > 0 else 1)


if __name__ == "__main__":
    main()
