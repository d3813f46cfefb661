"""Runs of a regret study, played by the real learner round by round. Any settings work."""

from typing import Any

import numpy as np

from ..control.learner import Learner
from ..model.arrays import Array
from ..model.belief import Memory
from ..policies.mappings import Plan
from ..policies.simulation import World
from .design import Design, Run


def teach(learner: Learner, world: World, noise: Array) -> Array:
    """Let a learner play an episode, and return the expected reward of each round."""

    def plan(round_: int, memory: Memory) -> Array:
        pulled = np.zeros(learner.n_arms, dtype=bool)
        pulled[learner.select()] = True
        return pulled

    earned = np.empty(len(noise))
    for round_, (pulled, state, earned[round_]) in enumerate(world.play(plan, noise)):  # noqa: B007
        learner.observe(state[pulled])
    return earned


def play_run(design: Design, run: Run) -> dict[str, Array]:
    mapping, length = design.prototype._mapping, design.episode_length or design.rounds
    learner, world = design.new_learner(run.learner_seed, mapping), World(run.truth, length)
    noise = np.empty((design.rounds // length, length, design.n_arms), dtype=np.float32)
    run.fill_noise(noise)

    best: Plan = mapping.plan(run.truth, design.budget, design.episode_length, design.rounds)
    benchmark = np.transpose([round_.expected for round_ in world.play(best, noise.swapaxes(0, 1))])
    earned, weights = [], []
    for episode in noise:
        if design.true_points is not None:
            fit: Any = learner._evidence.fit(())[0]
            weights.append(fit.weights[np.arange(design.n_arms), design.true_points])
        earned.append(teach(learner, world, episode))

    found = {
        "value": np.reshape(earned, (design.episodes, -1)).sum(axis=1),
        "benchmark_value": benchmark.reshape(design.episodes, -1).sum(axis=1),
    }
    return (
        found | ({"truth_weight": np.array(weights)} if weights else {}) | _health(design, learner)
    )


def _health(design: Design, learner: Learner) -> dict[str, Array]:
    """The worst diagnostics among each episode's refits."""
    table = learner.diagnostics
    if table.empty:
        return {}
    table["problem"] = table["problem"] != ""
    worst = {"divergences": "sum", "r_hat": "max", "ess": "min", "problem": "max"}
    table = table.groupby("episode" if design.episode_length else "round").agg(worst)
    table = table.reindex(range(design.episodes))
    return {
        "divergences": table["divergences"].fillna(0).to_numpy(int),
        "r_hat": table["r_hat"].to_numpy(float),
        "ess": table["ess"].to_numpy(float),
        "problem": table["problem"].fillna(False).to_numpy(bool),
    }
