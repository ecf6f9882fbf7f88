"""`ucran/Network-v0`, and an agent as a policy."""

import subprocess
import sys

import gymnasium
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env

import ucran

CONTROLS = ("caches", "clusters", "both")
CHANGING = {
    "users.count": 6,
    "users.churn": {"stay": "0.4 s", "away": "0.2 s"},
    "stations.max_users": 1,
    "faults": [{"kind": "lost-reports", "start": 0, "probability": 0.3}],
}


def make(scenario, control, slots=12):
    return gymnasium.make("ucran/Network-v0", scenario=scenario, control=control, slots=slots)


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("control", CONTROLS)
def test_gymnasiums_own_checks_pass(control):
    check_env(make("campus", control).unwrapped, skip_render_check=True)


@pytest.mark.parametrize("control", CONTROLS)
@pytest.mark.parametrize("name", ["busy-campus", "paper-multi"])
def test_any_action_is_feasible_and_a_wrapped_agent_repeats_its_episode(name, control):
    def agent(observation):
        seed = int(sum(each.sum() for each in observation.values()) * 1e3)
        action = np.random.default_rng(seed).normal(0, 2, env.action_space.shape)
        action[::7] = np.nan
        return action

    env = make(scenario := ucran.load(name, CHANGING), control)
    (observation, _), truncated = env.reset(seed=3), False
    while not truncated:
        observation, _, _, truncated, info = env.unwrapped.step(agent(observation))
        assert observation in env.observation_space
    policy = ucran.LearnedPolicy(agent, scenario, control)
    summary = ucran.simulate(scenario, policy, 12, seed=3).summary
    assert summary["fallbacks"] == 0
    for key in ("tasks", "mean_delay_s", "mean_cost"):
        assert summary[key] == info["summary"][key]
    assert summary["tasks"] > 12


def test_the_reward_is_the_documented_one_and_an_action_orders_what_it_says():
    env = make("campus", "caches")
    action = np.full((10, 40), -1, dtype=np.float32)
    action[:, [3, 5]] = 1, 0.5
    env.reset(seed=1)
    steps = [env.step(action.ravel()) for _ in range(12)]
    assert steps[-1][0]["held"][:, 3].all()
    assert set(steps[-1][0]["held"].nonzero()[1]) <= {3, 5}
    policy = ucran.LearnedPolicy(lambda observation: action, "campus")
    slots = ucran.simulate("campus", policy, 12, seed=1).slots
    drift_s = slots.queue.shift(fill_value=0) / slots.v * (slots.cost - 10)
    assert drift_s.any()
    assert [step[1] for step in steps] == pytest.approx((-slots.mean_delay_s - drift_s).tolist())


def test_vector_environments_step_their_own_worlds_and_start_again():
    options = {"scenario": "paper-multi", "control": "both", "slots": 3}
    rewards = []
    for mode, more in (("sync", {}), ("async", {"context": "spawn"})):
        envs = gymnasium.make_vec("ucran/Network-v0", 2, mode, more, **options)
        envs.reset(seed=[1, 2])
        envs.action_space.seed(0)
        rewards.append([envs.step(envs.action_space.sample())[1] for _ in range(6)])
        envs.close()
    np.testing.assert_array_equal(*rewards)
    assert rewards[0][-1][0] != rewards[0][-1][1]


@pytest.mark.parametrize("imports", ["ucran, gymnasium", "gymnasium, ucran"])
def test_the_environment_is_registered_in_either_order(imports):
    code = f"import {imports}; gymnasium.spec('ucran/Network-v0')"
    subprocess.run([sys.executable, "-c", code], check=True)
