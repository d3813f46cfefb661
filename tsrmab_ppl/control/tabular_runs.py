"""A learner on tabular arms, for a batch of runs: what the public learner and the studies share."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from ..base.arrays import draw_dirichlet
from ..base.labels import Labels
from ..inference.checks.convergence import FOR_ONE_DRAW, Diagnostics
from ..inference.methods.conjugate import Conjugate
from ..inference.methods.custom import CustomMethod
from ..inference.methods.interface import Method
from ..inference.methods.table import MethodChoice, as_method
from ..model.arms import assembled, for_each_arm, parameters
from ..model.chains import NO_READING, Chains, advance, update
from ..model.history import (
    History,
    actions_in,
    cells_in_round,
    next_round,
    no_history,
    readings_at,
    rounds_played,
)
from ..model.moves import move_counts
from ..model.program import Prior, for_arms
from ..model.record import Record
from ..model.rules import Rules
from ..model.state_labels import StateOrder
from ..model.tabular_arms import Rewards, as_rewards
from ..policies.ranking import settle
from ..policies.tabular_mappings import Plans, TabularMapping, finite_index
from ..priors.tabular import prior_in_order
from .learners import IndexPosterior, Learner, Options, tabular_lessons
from .schedule import Schedule


class Redraw(NamedTuple):
    """One run's new draws."""

    run: int
    not_indexable: int
    """How many of its drawn arms have no true Whittle index."""
    problem: str


class TabularRuns:
    """Any `Learner` of the catalogue. A round is `see`, `redraw_if_due`, `priority`, `end_round`.

    Without resets or a set period, a run draws anew by the dynamic episodes of `schedule.py`, on
    its visits to each reading under each action.

    Attributes:
        counts: Of the moves from reading to reading, by run.
        plans: For each run's draws, run after run. So is `belief`, where the states are hidden.
        records: Each run's log. None where counts suffice, and nobody will ask for it.
        last: The readings and the pulls of the last round, unless a reset followed it.
    """

    def __init__(
        self,
        learner: type[Learner],
        options: Options,
        method: Method,
        mapping: TabularMapping,
        history: History,
        episode_length: int | None,
        n_runs: int,
        keeps_records: bool,
    ) -> None:
        self._learner, self._options = learner, options
        self._method, self._mapping = method, mapping
        every = options.get("resample_every", options.get("refit_every"))
        self._schedule = Schedule(episode_length, every, stepwise=False)

        outline: Chains = method.prior.outline
        n_arms, n_values = history.n_arms, outline.n_readings
        n_systems = n_runs * learner.n_draws
        self.counts = np.repeat(move_counts(history, n_values)[None], n_runs, axis=0)
        blank = {
            name: np.zeros((n_systems, n_arms, *values.shape[1:]))
            for name, values in parameters(outline).items()
        }
        by_state = np.zeros((n_systems, n_arms, outline.n_states))
        self.plans = Plans(
            assembled(blank, n_arms), mapping.blank_table(n_systems), np.zeros(n_systems, dtype=int)
        )
        self.belief = None if outline.emissions is None else by_state

        self.records: list[Record] | None = None
        if keeps_records or not isinstance(method, Conjugate):
            self.records = [Record(history, episode_length) for _ in range(n_runs)]
        self.time = 0
        self.last = _last_round(history, episode_length, n_runs)
        self.readings = np.full((n_runs, n_arms), NO_READING)

        self.clock = self._schedule.start(no_history(n_arms), n_runs)
        if episode_length:
            self.clock = self.clock._replace(round=np.int32(next_round(history, episode_length)[1]))
        if self.clock.visits is not None:
            visits = self.counts.sum(axis=-1, dtype=np.int32).reshape(n_runs, n_arms, -1)
            visits = visits.transpose(1, 2, 0).copy()
            self.clock = self.clock._replace(visits=visits, visits_at_draw=np.zeros_like(visits))

    def _by_system(self, by_run: np.ndarray) -> np.ndarray:
        return by_run if self._learner.n_draws == 1 else by_run.repeat(self._learner.n_draws, 0)

    def see(self, readings: Int[np.ndarray, "run arm"]) -> None:
        """Take in this round's readings, of which any may be `NO_READING`."""
        self.readings = readings
        if self.last is not None:
            self._count(*self.last)
        if self.belief is not None:
            belief, _ = update(self.plans.chains, self.belief, self._by_system(readings))
            self.belief = np.asarray(belief)

    def _count(self, before: np.ndarray, pulled: np.ndarray) -> None:
        is_seen = (before != NO_READING) & (self.readings != NO_READING)
        n_actions, n_values = self.counts.shape[2:4]
        run_and_arm = np.arange(before.size).reshape(before.shape)
        row = pulled * n_values + before
        entries = ((run_and_arm * n_actions * n_values + row) * n_values + self.readings)[is_seen]
        self.counts.put(entries, self.counts.take(entries) + 1)
        if self.clock.visits is not None:
            run, arm = np.nonzero(is_seen)
            np.asarray(self.clock.visits)[arm, row[is_seen], run] += 1

    def history_now(self, run: int) -> History:
        """With this round's readings."""
        assert self.records
        return self.records[run].history(self.readings[run])

    def redraw_if_due(self, rngs: Sequence[np.random.Generator], labels: Labels) -> list[Redraw]:
        is_due = self._schedule.is_due(self.clock)
        runs = np.flatnonzero(is_due).tolist()
        if not runs:
            return []
        by_run, diagnostics = zip(*(self._draw(run, rngs[run]) for run in runs), strict=True)
        draws = {name: np.concatenate([x[name] for x in by_run]) for name in by_run[0]}
        plans = self._mapping.plan(assembled(draws, len(labels)))
        systems = self._by_system(np.asarray(is_due))
        for old, new in zip(jax.tree.leaves(self.plans), jax.tree.leaves(plans), strict=True):
            old[systems] = new
        if self.belief is not None:
            self.belief[systems] = np.concatenate([self.belief_in(run) for run in runs])
        self.clock = self._schedule.restart(self.clock, is_due)
        not_indexable = plans.n_not_indexable.reshape(len(runs), -1).sum(axis=1).tolist()
        problems = [found.problem(FOR_ONE_DRAW, labels) if found else "" for found in diagnostics]
        return list(map(Redraw, runs, not_indexable, problems))

    def _draw(
        self, run: int, rng: np.random.Generator
    ) -> tuple[dict[str, np.ndarray], Diagnostics | None]:
        n_draws, concentration = self._learner.n_draws, self._method.prior.concentration
        has_gaps = self.records is not None and self.records[run].may_have_gaps(self.readings[run])
        if isinstance(self._method, Conjugate) and not has_gaps:
            rows = concentration + self.counts[run]
            return {
                "transitions": draw_dirichlet(np.broadcast_to(rows, (n_draws, *rows.shape)), rng)
            }, None
        assert self.records
        draws, diagnostics = self._method.refit_draws(
            self.history_now(run), n_draws, rng.random(), self.records[run].now
        )
        return for_each_arm(draws), diagnostics

    def belief_in(self, run: int) -> Float[np.ndarray, "draw arm state"]:
        """From the whole log, under each of the run's draws."""
        assert self.records
        record, n_draws = self.records[run], self._learner.n_draws
        draws = self.plans.chains[run * n_draws : (run + 1) * n_draws]
        family = self._method.prior.family
        return np.asarray(
            family.belief_in_round(draws, self.history_now(run), record.episode, record.round)
        )

    def priority(
        self, lots: Float[np.ndarray, "run arm"], states: np.ndarray | None = None
    ) -> Float[np.ndarray, "run arm *action"]:
        """`states` stand in for the readings, if some of those are missing."""
        known = self.belief
        if known is None:
            known = self._by_system(self.readings) if states is None else states
        mapping, round_ = self._mapping, int(self.clock.round)
        by_system = mapping.priority(self.plans, known, self._by_system(lots), round_)
        if not self._learner.needs_index:  # Act as if the one draw were the truth.
            return by_system
        if mapping.costs is None:
            return self._scores(by_system, known, action=1)[1]
        by_action = np.zeros((2, *lots.shape, mapping.costs.shape[1]))
        for action in range(1, mapping.costs.shape[1]):
            by_action[..., action] = self._scores(by_system[..., action], known, action)
        return mapping.spending.tempered(*by_action)

    def _scores(
        self, by_system: Float[np.ndarray, "system arm"], known: np.ndarray, action: int
    ) -> tuple[Float[np.ndarray, "run arm"], Float[np.ndarray, "run arm"]]:
        """The mean of an action's index over each run's draws, and the learner's score."""
        n_runs, n_arms = self.readings.shape
        by_arm = by_system.reshape(n_runs, -1, n_arms).transpose(2, 0, 1)
        lessons = None
        if self._learner.looks_ahead:
            certain = np.eye(self.plans.chains.n_states)
            belief = known if known.ndim == 3 else certain[known.astype(int)]
            by_run = (-1, n_arms, n_runs, self._learner.n_draws)
            lessons = jax.tree.map(
                lambda x: x.reshape(by_run), tabular_lessons(self.plans.chains, belief, action)
            )
        values = finite_index(by_arm, self._mapping.rewards)
        index = IndexPosterior(values, 1 / values.shape[-1], "all", lessons, self.time)
        score = settle(self._learner.score(index, self._options))
        return np.asarray(index.mean()).T, np.asarray(score).T

    def end_round(self, pulled: Int[np.ndarray, "run arm"]) -> None:
        for run, record in enumerate(self.records or ()):
            record.add(self.readings[run, None], pulled[run, None])
        # The schedule would count visits to two-state memories, so `_count` keeps them instead.
        one_round = np.empty((1, 0, 0), dtype=int)
        ticked = self._schedule.tick(self.clock._replace(visits=None), one_round)
        self.clock = ticked._replace(visits=self.clock.visits)
        self.time += 1
        is_reset = bool(self._schedule.episode_length) and self.clock.round == 0
        self.last = None if is_reset else (self.readings, pulled)
        if self.belief is not None:  # A reset brings new draws, and with them new beliefs.
            self.belief = np.asarray(
                advance(self.plans.chains, self.belief, self._by_system(pulled))
            )


def _last_round(
    history: History, episode_length: int | None, n_runs: int
) -> tuple[np.ndarray, np.ndarray] | None:
    if next_round(history, episode_length)[1] == 0:
        return None
    cells = cells_in_round(history, rounds_played(history) - 1)
    readings, actions = readings_at(history, cells), actions_in(history, cells)
    return np.tile(readings, (n_runs, 1)), np.tile(actions.astype(int), (n_runs, 1))


def as_learner_rewards(rewards: object, order: StateOrder) -> Rewards:
    """They say how many arms and states there are."""
    numbers = order.vectors("rewards", rewards)
    if numbers.ndim != 3 or numbers.shape[1] < 2 or not numbers.size:
        raise ValueError(
            "rewards must have shape (arm, action, state), which gives the number of arms, not "
            f"{numbers.shape}; np.broadcast_to repeats one arm's"
        )
    return as_rewards(numbers, numbers.shape)


def method_for_rewards(
    prior: Prior,
    rewards: Rewards,
    order: StateOrder,
    history: History,
    method: MethodChoice,
    length: Sequence[object],
    data: Rules | None,
) -> Method:
    """`data` are the rules if every state will be read, and otherwise None."""
    prior = prior_in_order(prior, order)
    with warnings.catch_warnings():  # The rewards' labels name the states, if the history has none.
        warnings.filterwarnings("ignore", "concentration has the labels")
        prior = for_arms(prior, history)
    draws, chains, warmup = length
    chosen = as_method(prior, len(rewards), method, draws, chains, warmup, data, history.state_set)
    if isinstance(chosen, CustomMethod) and chosen.length.is_set:
        raise ValueError(f"draws, chains and warmup do not reach your method {chosen.name}")
    if (n_states := chosen.prior.outline.n_states) != rewards.shape[-1]:
        raise ValueError(f"the prior has {n_states} states, but rewards has {rewards.shape[-1]}")
    if (n_actions := chosen.prior.outline.n_actions) != rewards.shape[1]:
        raise ValueError(
            f"the prior has {n_actions} actions, but rewards has {rewards.shape[1]}; a built-in "
            "prior takes n_actions="
        )
    return chosen
