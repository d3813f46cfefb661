"""Simple rules that use no model of the arms, as baselines."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np
from scipy.special import betaincinv

from ..inference.method import Carried
from ..model.arrays import Array
from ..model.history import History, timeline


class Tallies(NamedTuple):
    """By (arm, run)."""

    bad: Array
    good: Array
    rested: Array
    paid: Array
    """Whether the arm was pulled in the last round, and read good."""


@dataclass(frozen=True)
class SimpleRule:
    """Stands where a learner has its method. The weights that it draws are the priorities."""

    rank: Callable[[Tallies, Array], Array]
    kept: float = 1.0
    """The share of each count that lasts a round."""
    compiles: ClassVar[bool] = False
    rows: ClassVar[None] = None

    def start(self, history: History, runs: int) -> Carried:
        events, n_arms, acted = history.events, history.n_arms, history.acted
        age = timeline(history).stop - 1 - events.episode * history.shape[1] - events.round
        bad, good = (
            np.bincount(events.arm, (events.reward == x) * self.kept**age, n_arms) for x in (0, 1)
        )
        rested, paid = np.full(n_arms, float(timeline(history).stop)), np.zeros(n_arms, dtype=bool)
        rested[events.arm[acted]] = age[acted]
        paid[events.arm[acted & (age == 0) & (events.reward == 1)]] = True
        return Carried(
            Tallies(*(x[:, None].repeat(runs, 1) for x in (bad, good, rested, paid))), None
        )

    def learn(self, state: Carried, kinds: Array, pulled: Array) -> Carried:
        """One round."""
        (bad, good, rested, _), reading = state.evidence, np.where(kinds[0] < 0, -1, kinds[0] & 1)
        counts = self.kept * bad + (reading == 0), self.kept * good + (reading == 1)
        tallies = Tallies(*counts, np.where(pulled[0], 0, rested + 1), pulled[0] & (reading == 1))
        return state._replace(evidence=tallies)

    def draw(self, state: Carried, due: Array, uniform: Array) -> Carried:
        return state._replace(weights=self.rank(state.evidence, uniform))

    def check(self, state: Carried, labels: Sequence[Any]) -> None:
        """Any readings will do."""


def _mean_drawn(tallies: Tallies, uniform: Array) -> Array:
    return betaincinv(1 + tallies.good, 1 + tallies.bad, uniform)


def _winners_then_queue(tallies: Tallies, uniform: Array) -> Array:
    return np.where(tallies.paid, tallies.rested.max(axis=0) + 1, tallies.rested)


def _queue(tallies: Tallies, uniform: Array) -> Array:
    return tallies.rested


SIMPLE_RULES = {
    "stationary": SimpleRule(_mean_drawn),
    "forgetting": SimpleRule(_mean_drawn, kept=0.998),
    "win-stay": SimpleRule(_winners_then_queue),
    "round-robin": SimpleRule(_queue),
}
