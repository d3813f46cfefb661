"""The policies that `evaluate` judges, as each round's probability of each action.

A named rule chooses among the arms that the log randomised, since nothing is known of the others.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol, TypeAlias, cast

import numpy as np
from jaxtyping import Bool, Float
from numpy.typing import ArrayLike

from ..base.arrays import Array
from ..base.checks import as_choice, as_numbers, as_probabilities, as_rng, require, require_type
from ..base.labels import by_label, require_rounds_in_order
from ..inference.checks.convergence import FOR_ONE_DRAW
from ..inference.methods.table import MethodChoice, as_method
from ..model.actions import as_actions
from ..model.arms import Parameters, for_each_arm
from ..model.chains import NO_READING
from ..model.history import History, arm_labels, history_at_choice, rounds_played
from ..model.program import Prior, for_arms
from ..model.rules import Rules
from ..planning.backtest import REFIT_LENGTH, method_for_cut
from ..planning.goal import Ranker, at_their_start
from ..planning.request import goal_for
from ..policies.budget import Budget
from ..policies.limits import Turn
from ..policies.ranking import settle
from ..policies.tabular_mappings import DEFAULT_POLICY
from ..priors.trend import FEWEST_ROUNDS
from .trial import NOT_RECORDED, Trial

LOGGED, LAPSED, RANDOM = "logged", "lapsed", "random"
LIST_NAMES = ("whittle", "lagrangian")
NAMES = (LOGGED, *LIST_NAMES, LAPSED, RANDOM)

Policies: TypeAlias = str | Mapping[str, str | ArrayLike] | Sequence[str | Mapping[str, ArrayLike]]
ActionChances: TypeAlias = Float[np.ndarray, "arm action"]

_GROWTH_BETWEEN_FITS = 1.5
"""So a log of 30 rounds is fitted 7 times, and one of 300 rounds 13 times."""
_ROUNDING = 1e-9


class Choice(NamedTuple):
    """What a rule has to go on in one round."""

    time: int
    budget: Budget
    is_lapsed: Bool[np.ndarray, " arm"]


class Rule(Protocol):
    def __call__(self, choice: Choice, is_eligible: Bool[np.ndarray, " arm"], /) -> ActionChances:
        """It is called for times in ascending order."""


def at_random(choice: Choice, is_eligible: np.ndarray) -> ActionChances:
    return choice.budget.chances_among(is_eligible)


def among_lapsed(choice: Choice, is_eligible: np.ndarray) -> ActionChances:
    return choice.budget.chances_among(is_eligible & choice.is_lapsed)


@dataclass(frozen=True)
class OwnRule:
    """A user's. It is taken as it is, whoever was eligible."""

    values: Float[np.ndarray, "round arm *action"]
    """Actions or probabilities of a pull; or with an axis of actions, their probabilities."""
    n_actions: int

    def __call__(self, choice: Choice, is_eligible: np.ndarray) -> ActionChances:
        values = self.values[choice.time]
        if values.ndim == 2:
            return values
        if self.n_actions == 2:
            return np.c_[1 - values, values]
        return np.eye(self.n_actions)[values.astype(int)]


def as_own_rule(name: str, values: object, history: History) -> OwnRule:
    what = f"the policy {name!r}"
    require_rounds_in_order(what, values)
    numbers = as_numbers(what, by_label(what, values, arm_labels(history)))
    n_rounds, n_arms, n_actions = rounds_played(history), history.n_arms, history.n_actions
    if numbers.shape[:3] == history.shape:
        numbers = numbers.reshape(-1, *numbers.shape[2:])[:n_rounds]
    if numbers.shape not in ((n_rounds, n_arms), (n_rounds, n_arms, n_actions)):
        raise ValueError(
            f"{what} must be a name, or a mask or probabilities by round and arm, of shape "
            f"{(n_rounds, n_arms)}; not {numbers.shape}"
        )
    if numbers.ndim == 2 and n_actions > 2:
        if np.asarray(values).dtype == bool:
            raise ValueError(f"with several actions, {what} must say which: give their numbers")
        as_actions(what, numbers, n_actions)
    else:
        as_probabilities(what, numbers)
    if numbers.ndim == 3:
        totals = numbers.sum(axis=-1)
        require(f"the sum of {what}", totals, np.abs(totals - 1) < _ROUNDING, "1 over the actions")
    return OwnRule(numbers, n_actions)


def as_entries(policies: object) -> dict[str, object]:
    """By the name of its row, each policy's built-in name or its array."""
    is_single = isinstance(policies, str | Mapping)
    require_type("policies", policies, str | Mapping | list | tuple, "a list of names, or a dict")
    entries: dict[str, object] = {}
    for item in [policies] if is_single else cast(Sequence[object], policies):
        require_type("a policy", item, str | Mapping, "a name, or a dict such as {'mine': mask}")
        for name, value in item.items() if isinstance(item, Mapping) else [(str(item), item)]:
            if name in entries:
                raise ValueError(f"policies has {name!r} twice")
            entries[name] = as_choice("a policy", value, NAMES) if isinstance(value, str) else value
    if not entries:
        raise ValueError(f"policies is empty; name some of {', '.join(NAMES)}")
    return entries


class Refits(NamedTuple):
    """How our list is fitted."""

    prior: Prior
    method: MethodChoice
    length: tuple[int | None, ...]
    every: int | None
    seed: int


class OurList:
    """The list that a lottery recorded, or else the index at the posterior mean given the past.

    Between fits it follows the readings. Before the first it is random.
    """

    def __init__(self, trial: Trial, refits: Refits, uses_record: bool) -> None:
        self._trial, self._refits, self._uses_record = trial, refits, uses_record
        self._prior = for_arms(refits.prior, trial.history)
        draws, chains, warmup = refits.length
        arguments = trial.history.n_arms, refits.method, draws, chains, warmup
        self._checked = as_method(self._prior, *arguments, state_set=trial.history.state_set).prior
        self._checked.require_reaction()
        self._n_read_rounds = (trial.reading != NO_READING).any(axis=1).cumsum()
        self._rng = as_rng(refits.seed)
        self._known: _Known | None = None
        self.n_fits = self.n_doubtful_fits = 0

    def __call__(self, choice: Choice, is_eligible: np.ndarray) -> ActionChances:
        trial, time, budget = self._trial, choice.time, choice.budget
        of_actions = np.eye(trial.history.n_actions)
        if self._uses_record and (trial.listed[time] != NOT_RECORDED).any():
            return of_actions[trial.listed[time].clip(0) * is_eligible]
        if self._n_read_rounds[time] < (FEWEST_ROUNDS if self._checked.drifts else 2):
            return at_random(choice, is_eligible)

        known = self._known = self._knowledge_at(choice)
        scores = np.asarray(settle(known.ranker(known.belief, trial.reading[time])))
        n_pulls = int(np.clip(budget.total, 1, len(is_eligible)))
        turn = Turn(Rules(len(is_eligible), n_pulls, None), np.int64(0), is_eligible[None])
        return of_actions[budget.choose(turn, scores[None])[0].astype(int)]

    def _knowledge_at(self, choice: Choice) -> _Known:
        known, trial, family = self._known, self._trial, self._checked.family
        if known is None or choice.time >= known.next_fit:
            return self._fit(choice)
        belief = known.belief
        for time in range(known.time + 1, choice.time + 1):
            belief = family.advance(known.assumed, belief, trial.taken[time - 1])
            if time % trial.history.shape[1] == 0:
                belief = family.restart(known.assumed, belief)
            belief, _ = family.update(known.assumed, belief, trial.reading[time])
        return known._replace(belief=belief, time=choice.time)

    def _fit(self, choice: Choice) -> _Known:
        time, history = choice.time, self._trial.history
        method = method_for_cut(
            past := history_at_choice(history, time),
            self._prior,
            self._refits.method,
            self._refits.length,
        )
        past = method.prior.reading(past)
        fit = method.fit(past, self._rng, REFIT_LENGTH)
        unmixed = fit.diagnostics and fit.diagnostics.problem(FOR_ONE_DRAW, arm_labels(history))
        self.n_fits += 1
        self.n_doubtful_fits += bool(unmixed)

        episode_length = history.shape[1] if history.shape[0] > 1 else None
        assumed = at_their_start(fit.mean(), method.prior, past, episode_length)
        belief = method.prior.family.belief_in_round(assumed, past, *divmod(time, history.shape[1]))
        rules = Rules(history.n_arms, 1, None, earn="all", see="all")
        rewards = self._trial.rewards if history.state_set else None
        if rewards is not None and method.prior.noisy:  # A hidden state earns its mean reading's.
            rewards = np.einsum("ksv,kav->kas", for_each_arm(assumed)["emissions"], rewards)
        goal = goal_for(past, method.prior, DEFAULT_POLICY, rewards, rules, 1, choice.budget.costs)
        n_rounds_on = self._refits.every or (_GROWTH_BETWEEN_FITS - 1) * self._n_read_rounds[time]
        return _Known(
            assumed, goal.ranker(assumed, choice.budget), belief, time, time + n_rounds_on
        )


class _Known(NamedTuple):
    assumed: Parameters
    ranker: Ranker
    belief: Array
    time: int
    """Of the belief."""
    next_fit: float
