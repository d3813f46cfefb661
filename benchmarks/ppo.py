"""Stable-Baselines3's PPO on the Gymnasium environment, beside the Whittle policy.

pip install stable-baselines3
python benchmarks/ppo.py [STEPS]
"""

import sys

import gymnasium
import numpy as np
import torch
from harness import finish, target, timed
from stable_baselines3 import PPO
from stable_baselines3.common.env_checker import check_env
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.evaluation import evaluate_policy

from tsrmab_ppl import tabular
from tsrmab_ppl.gym import ENVIRONMENT_ID

N_ARMS, BUDGET, ROUNDS, EPISODES = 10, 2, 100, 200
STEPS = int(sys.argv[1]) if len(sys.argv) > 1 else 300_000
ARMS = tabular.benchmark_arms("circulant", N_ARMS)


def environment() -> gymnasium.Env:
    settings = {"arms": ARMS, "budget": BUDGET, "episode_length": ROUNDS, "action": "scores"}
    return gymnasium.make(ENVIRONMENT_ID, **settings)


torch.set_num_threads(1)
check_env(environment().unwrapped)
agent = PPO("MlpPolicy", make_vec_env(environment, 8, seed=0), n_steps=256, gamma=0.9, seed=0)
seconds, _ = timed(agent.learn, STEPS)
totals, _ = evaluate_policy(
    agent, make_vec_env(environment, 8, seed=100), EPISODES, return_episode_rewards=True
)
value, se = np.mean(totals), np.std(totals, ddof=1) / np.sqrt(EPISODES)
print(f"PPO after {STEPS:,} steps and {seconds:.0f} s: {value:.1f} ± {se:.1f}")

known = {name: tabular.policy_value(ARMS, name, BUDGET, ROUNDS) for name in ("whittle", "random")}
for name, result in known.items():
    print(f"{name}: {result.value:.1f} ± {result.se:.1f}")
target("PPO's gain over random choice, in errors", (value - known["random"].value) / se, least=4)
finish()
