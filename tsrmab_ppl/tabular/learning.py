"""Thompson sampling for a batch of runs: what the public learner and the studies share."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..base.labels import Labels
from ..control.schedule import Schedule
from ..inference.checks.convergence import FOR_ONE_DRAW, Diagnostics
from ..inference.methods.interface import ChainLength
from ..model.belief import NO_READING
from ..model.history import no_history
from .arms import Rewards, Transitions, as_rewards, row_numbers
from .labels import StateOrder
from .nuts import run_nuts
from .policies import Plans, TabularMapping
from .posterior import exact_concentration
from .priors import FixedPrior, TabularPrior, draw_dirichlet, prior_in_order
from .program import Moves, moves_without_gaps

_REFIT_LENGTH = ChainLength(draws=100, chains=1, warmup=150)


def draw_posterior(
    prior: FixedPrior, moves: Moves, n_draws: int, length: ChainLength, rng: np.random.Generator
) -> tuple[Transitions, Diagnostics | None]:
    """Exact draws, or else evenly spaced ones from NUTS, which end with its last."""
    concentration = exact_concentration(prior, moves)
    if concentration is not None:
        shape = n_draws, *concentration.shape
        return draw_dirichlet(np.broadcast_to(concentration, shape), rng), None
    draws = run_nuts(prior, moves, length, rng)
    evenly_spaced = np.linspace(len(draws.flat) - 1, 0, n_draws).astype(int)
    return draws.flat[evenly_spaced], draws.diagnostics()


class Redraw(NamedTuple):
    """One run's new draw."""

    run: int
    not_indexable: int
    """How many of its arms have no true Whittle index."""
    problem: str


class ThompsonRuns:
    """The paper's Algorithm 1. Each round is `priority` and then `end_round`.

    Without resets or `resample_every`, a run draws anew by the dynamic episodes of
    `control/schedule.py`, on its visits to each state under each action.
    """

    def __init__(
        self, prior: FixedPrior, mapping: TabularMapping, schedule: Schedule, n_runs: int
    ) -> None:
        self._prior = prior
        self._mapping = mapping
        self._schedule = schedule
        shape = n_runs, prior.n_arms, 2, prior.n_states, prior.n_states
        self.counts = np.zeros(shape)
        self.plans = Plans(
            transitions=np.zeros(shape),
            table=np.zeros((n_runs, prior.n_arms, prior.n_states)),
            n_not_indexable=np.zeros(n_runs, dtype=int),
        )
        self.clock = schedule.start(no_history(prior.n_arms), n_runs)
        if self.clock.visits is not None:
            visits = np.zeros((prior.n_arms, 2 * prior.n_states, n_runs), np.int32)
            self.clock = self.clock._replace(visits=visits, visits_at_draw=visits.copy())

    def count(self, states: np.ndarray, pulled: np.ndarray, next_states: np.ndarray) -> None:
        """One round's moves, by (run, arm). A state may be `NO_READING`."""
        is_seen = (states != NO_READING) & (next_states != NO_READING)
        n_states = self._prior.n_states
        rows = row_numbers(self.counts.shape[:-1], pulled, states)
        entries = (rows * n_states + next_states)[is_seen]
        self.counts.put(entries, self.counts.take(entries) + 1)
        if self.clock.visits is not None:
            run, arm = np.nonzero(is_seen)
            action_and_state = (pulled.astype(int) * n_states + states)[is_seen]
            np.asarray(self.clock.visits)[arm, action_and_state, run] += 1

    def redraw_if_due(
        self,
        rngs: Sequence[np.random.Generator],
        labels: Labels,
        with_gaps: Callable[[], Moves] | None = None,
    ) -> list[Redraw]:
        """`with_gaps` gives a lone run's moves, if counts do not hold them all."""
        is_due = self._schedule.is_due(self.clock)
        runs = np.flatnonzero(is_due).tolist()
        if not runs:
            return []
        draws, problems = [], []
        for run in runs:
            moves = with_gaps() if with_gaps else moves_without_gaps(self.counts[run])
            draw, diagnostics = draw_posterior(self._prior, moves, 1, _REFIT_LENGTH, rngs[run])
            draws.append(draw)
            problems.append(diagnostics.problem(FOR_ONE_DRAW, labels) if diagnostics else "")
        plans = self._mapping.plan(np.concatenate(draws))
        for old, new in zip(self.plans, plans, strict=True):
            old[runs] = new
        self.clock = self._schedule.restart(self.clock, is_due)
        return list(map(Redraw, runs, plans.n_not_indexable.tolist(), problems))

    def priority(self, states: np.ndarray, lots: np.ndarray) -> Float[np.ndarray, "run arm"]:
        """Act as if each run's draw were the truth."""
        return self._mapping.priority(self.plans, states, lots)

    def end_round(self) -> None:
        # The schedule would count visits to two-state memories, so `count` keeps them instead.
        one_round = np.empty((1, 0, 0), dtype=int)
        ticked = self._schedule.tick(self.clock._replace(visits=None), one_round)
        self.clock = ticked._replace(visits=self.clock.visits)


def as_learner_rewards(rewards: object, order: StateOrder) -> Rewards:
    """They say how many arms and states there are."""
    numbers = order.vectors("rewards", rewards)
    if numbers.ndim != 3 or numbers.shape[1] != 2 or not numbers.size:
        raise ValueError(
            "rewards must have shape (arm, action, state), which gives the number of arms, not "
            f"{numbers.shape}; np.broadcast_to repeats one arm's"
        )
    return as_rewards(numbers, numbers.shape)


def prior_for_rewards(prior: TabularPrior, rewards: Rewards, order: StateOrder) -> FixedPrior:
    fixed = FixedPrior(prior_in_order(prior, order), len(rewards))
    if fixed.n_states != rewards.shape[-1]:
        raise ValueError(
            f"the prior has {fixed.n_states} states, but rewards has {rewards.shape[-1]}"
        )
    return fixed
