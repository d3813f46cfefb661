"""Whoever chooses the pulls in a batch of runs of a tabular study."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float, Int, Shaped

from ...control.own import OwnObjects
from ...control.tabular_runs import Redraw, TabularRuns
from ...model.tabular_arms import rewards_at
from ...policies.tabular_simulation import World


class TabularPlayer:
    """By itself, random choice."""

    def priority(
        self, world: World, lots: Float[np.ndarray, "run arm"]
    ) -> tuple[Shaped[np.ndarray, "run arm *action"], list[Redraw]]:
        """With any new draws that it made for this round."""
        return world.budget.at_random(lots), []

    def end_round(self, world: World, pulled: Int[np.ndarray, "run arm"]) -> None:
        """`world` is as it was at the choice."""


class ByPosterior(TabularPlayer):
    def __init__(self, runs: TabularRuns, rngs: Sequence[np.random.Generator]) -> None:
        self._runs, self._rngs = runs, rngs

    def priority(self, world: World, lots: np.ndarray) -> tuple[np.ndarray, list[Redraw]]:
        self._runs.see(world.shown)
        redraws = self._runs.redraw_if_due(self._rngs, range(lots.shape[1]))
        return self._runs.priority(lots), redraws

    def end_round(self, world: World, pulled: np.ndarray) -> None:
        self._runs.end_round(pulled)


class InTurn(TabularPlayer):
    """Round robin: the arms that have rested longest."""

    def __init__(self, n_runs: int, n_arms: int) -> None:
        self._rested = np.zeros((n_runs, n_arms))

    def priority(self, world: World, lots: np.ndarray) -> tuple[np.ndarray, list[Redraw]]:
        return self._rested, []

    def end_round(self, world: World, pulled: np.ndarray) -> None:
        self._rested = np.where(pulled, 0, self._rested + 1)


class ByUsersObjects(TabularPlayer):
    def __init__(self, objects: OwnObjects, rngs: Sequence[np.random.Generator]) -> None:
        self._objects = objects
        self._state = objects.start_from([int(rng.integers(2**63)) for rng in rngs])

    def priority(self, world: World, lots: np.ndarray) -> tuple[np.ndarray, list[Redraw]]:
        question = self._state, world.shown.T, world.turn
        if world.budget.costs is None:
            return np.asarray(self._objects.select(*question)).T, []
        return world.budget.wishing_for(self._objects.allocate(*question)), []

    def end_round(self, world: World, pulled: np.ndarray) -> None:
        rewards = rewards_at(world.rewards, world.states, pulled)
        self._objects.end_tabular_round(self._state, rewards.T)
