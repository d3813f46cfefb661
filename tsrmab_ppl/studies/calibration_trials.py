"""What a calibration simulates for each kind of arm, and the quantities that it ranks."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np

from ..base.arrays import Array
from ..base.fingerprints import Recognisable
from ..model.actions import default_names
from ..model.arms import (
    Arms,
    DriftingArms,
    at_present,
    for_each_arm,
    parameters,
    shape_of,
    unchecked,
    with_drift,
)
from ..model.chains import Chains
from ..model.family import family_of, log_likelihood
from ..model.history import History, from_pulls, opens_story, rounds_played
from ..model.rules import Rules
from ..model.tabular_arms import with_rewards
from ..model.tabular_history import TabularHistory
from ..policies.mappings import PolicyMapping
from ..policies.ranking import settle
from ..policies.simulation import Simulator
from ..policies.tabular_simulation import simulate as simulate_tabular
from ..priors.checked import CheckedPrior

_SHARE_ENROLLED_GOOD = 0.8


class Trial(Protocol):
    """How one kind of arm is simulated, and what of it is ranked."""

    @property
    def functions(self) -> dict[str, Recognisable]: ...

    def quantity_names(self, prior: CheckedPrior) -> dict[str, list[str]]:
        """By the key under which a checkpoint holds their ranks."""

    def simulate(
        self,
        prior: CheckedPrior,
        systems: Any,  # noqa: ANN401  # Of its kind.
        rng: np.random.Generator,
    ) -> tuple[History, History]:
        """From two draws of the prior, of which the first is the truth: the history, and that
        history as the method is given it."""

    def quantities(self, arms: Any, history: History) -> dict[str, Array]:  # noqa: ANN401  # Of its kind.
        """Under those keys, by (*draw, arm, ...).

        The likelihood is always one. It exposes a posterior that ignores the data, which the
        parameters cannot.
        """


@dataclass(frozen=True)
class TwoStateTrial:
    mapping: PolicyMapping
    rules: Rules
    episodes: int
    entry: str
    ignore_gaps: bool

    @property
    def functions(self) -> dict[str, Recognisable]:
        return {"policy": self.mapping}

    def quantity_names(self, prior: CheckedPrior) -> dict[str, list[str]]:
        trend = ["trend"] if prior.drifts else []
        return {name: [name] for name in (*prior.parameter_names, *trend, "log_likelihood")}

    def simulate(
        self, prior: CheckedPrior, systems: Arms, rng: np.random.Generator
    ) -> tuple[History, History]:
        truth, assumed = systems[0], systems[1]
        rules = replace(self.rules, episode_length=self.rules.episode_length or self.episodes)
        episodes = self.episodes if self.rules.episode_length else 1
        played = _enrolled(truth, rng) if self.entry == "given" else truth
        simulator = Simulator(played, at_present(assumed), rules, self.mapping, entry=self.entry)
        history = simulator.history(episodes, rng)
        return history, _without_gaps(history) if self.ignore_gaps else history

    def quantities(self, arms: Arms, history: History) -> dict[str, Array]:
        values = parameters(arms) | {"log_likelihood": settle(log_likelihood(arms, history))}
        if isinstance(arms, DriftingArms):  # Each arm stands for the trend in one round.
            times = np.linspace(0, rounds_played(history) - 1, arms.n_arms).astype(int)
            values["trend"] = arms.drift.trend[..., times]
        return values


@dataclass(frozen=True)
class TabularTrial:
    rules: Rules
    missing: float

    @property
    def functions(self) -> dict[str, Recognisable]:
        return {}

    def quantity_names(self, prior: CheckedPrior) -> dict[str, list[str]]:
        states = range(prior.outline.n_states)
        actions = default_names(prior.outline.n_actions)
        names = [f"{action}: stay in {state}" for action in actions for state in states]
        if "emissions" in prior.parameter_names:
            names += [f"read {state} as 0" for state in states]
        if "initial" in prior.parameter_names:
            names += [f"start in {state}" for state in states]
        return {"ranks": [*names, "log_likelihood"]}

    def simulate(
        self, prior: CheckedPrior, systems: Chains, rng: np.random.Generator
    ) -> tuple[History, History]:
        truth = systems[0]
        costs = None if truth.n_actions == 2 else np.arange(truth.n_actions) > 0
        arms = with_rewards(truth, np.zeros(truth.n_states), costs)
        seed = int(rng.integers(2**63))
        played = simulate_tabular(
            arms, "random", self.rules.budget, self.rules.episode_length, seed=seed
        )
        is_lost = rng.random(played.states.shape) < self.missing
        is_lost[0] = False  # A first reading is taken as given, which is exact only in round 0.
        history = TabularHistory(np.where(is_lost, np.nan, played.states), played.actions)
        log = prior.reading(history.log)
        return log, log

    def quantities(self, arms: Chains, history: History) -> dict[str, Array]:
        values = for_each_arm(arms)
        stays = np.diagonal(values["transitions"], axis1=-2, axis2=-1)
        columns: list[Array] = [stays.reshape(*shape_of(arms), -1)]
        columns += [values["emissions"][..., 0]] if "emissions" in values else []
        columns += [values["initial"]] if "initial" in values else []
        columns.append(family_of(history).log_likelihood(arms, history)[..., None])
        return {"ranks": settle(np.concatenate(columns, axis=-1))}


def _enrolled(truth: Arms, rng: np.random.Generator) -> Arms:
    """With first states that say nothing of the parameters."""
    first_states = (rng.random(truth.n_arms) < _SHARE_ENROLLED_GOOD).astype(float)
    enrolled = unchecked(**parameters(truth) | {"initial": first_states})
    return with_drift(enrolled, truth.drift) if isinstance(truth, DriftingArms) else enrolled


def _without_gaps(history: History) -> History:
    """Each arm's pulls in an episode, moved up to follow its first."""
    pulls = history.pulls
    number = np.arange(history.n_pulls)
    is_first = opens_story(pulls)
    first = np.maximum.accumulate(np.where(is_first, number, 0))
    pulls = pulls._replace(round=pulls.round[first] + number - first)
    return from_pulls(pulls, history.shape, history.elapsed, None)
