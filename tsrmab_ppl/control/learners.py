"""The learners, as pure functions of a state that holds a batch of runs.

The same code runs in NumPy, for one run in the user's loop, and compiled, for a study. A round is:
`refit` the runs that are `due`, pull the arms of highest `priority`, and `learn` from them.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

from ..base.arrays import Array, Floats, Ints, is_traced, namespace, pytree, static
from ..inference.online.interface import OnlinePosterior, Updater
from ..model.arms import Arms, active_chain
from ..model.belief import predict, reads_good
from ..model.chains import NO_READING, Belief, Chains, advance, reading_distribution
from ..model.history import History
from ..model.memory import shown_reading
from ..policies.limits import Turn
from ..policies.rankers import Knowledge, Ranker
from ..policies.ranking import settle
from ..policies.rounds import belief_to_rank_by
from .schedule import Clock, Schedule

_LEAST_CHANCE = 1e-9


class LearnerState(NamedTuple):
    posterior: OnlinePosterior
    clock: Clock


class Lessons(NamedTuple):
    """What each action would show of an arm: under each draw, the chances of the reading that it
    brings, for every value but 0."""

    if_pulled: Float[Array, "value arm ... draw"]
    if_rested: Float[Array, "value arm ... draw"] | None
    """None if a resting arm is not read."""


def two_state_lessons(arms: Arms, belief: Floats, see: str) -> Lessons:
    if see == "pulled":
        return Lessons(reads_good(arms, belief)[None], None)
    after = (predict(belief, *chain) for chain in (active_chain(arms), (arms.p01, arms.p11)))
    return Lessons(*(reads_good(arms, p_good)[None] for p_good in after))


def tabular_lessons(chains: Chains, belief: Belief, action: int = 1) -> Lessons:
    """By (value, arm, draw), from beliefs by (draw, arm, state)."""
    after = (advance(chains, belief, np.array(taken)) for taken in (action, 0))
    return Lessons(*(reading_distribution(chains, states).T[1:] for states in after))


class IndexPosterior(NamedTuple):
    """The posterior of each arm's index at its present belief, as weighted draws.

    Arrays are by (arm, run, draw) in a game, and by (arm, draw) in `recommend`.
    """

    values: Float[Array, "arm ... draw"]
    weights: Float[Array, "arm ... draw"] | float
    """They sum to 1 over the draws."""
    earn: str
    lessons: Lessons | None = None
    """Only for a learner that `looks_ahead`."""
    time: Array | np.integer | int = 0
    """The rounds that the learner has played."""

    def average(self, values: Float[Array, "arm ... draw"]) -> Float[Array, "arm ..."]:
        return (values * self.weights).sum(axis=-1)

    def mean(self) -> Float[Array, "arm ..."]:
        return self.average(self.values)

    def sd(self) -> Float[Array, "arm ..."]:
        variance = self.average((self.values - self.mean()[..., None]) ** 2)
        return namespace(variance).sqrt(variance)

    def upside(self) -> Float[Array, "arm ..."]:
        """The scale of an upper bound: the standard deviation, unless all arms earn.

        The index is then unbounded, and a few draws would decide its variance. So this takes the
        mean absolute deviation, scaled to agree with a normal's standard deviation, and of the
        index's positive part: how harmful a pull would be is not worth learning.
        """
        if self.earn != "all":
            return self.sd()
        positive = self.values.clip(0)
        deviation = positive - self.average(positive)[..., None]
        return self.average(namespace(deviation).abs(deviation)) * (np.pi / 2) ** 0.5

    def shift_by(self, chances: Float[Array, "value arm ... draw"]) -> Float[Array, "arm ..."]:
        """How far one reading y moves the posterior mean of the index I, as a standard deviation.

        By Bayes' rule it moves by Cov(I, w_y) / E w_y, where w_y is the reading's probability under
        a draw. That happens with probability E w_y, so the variance is

            sum over y of Cov(I, w_y)**2 / E w_y.

        If all arms earn, I is the index's positive part, as in `upside`.
        """
        xp = namespace(self.values)
        values = self.values.clip(0) if self.earn == "all" else self.values
        chance = self.average(chances)
        covariance = self.average(chances * values) - chance * self.average(values)
        # The value 0 has the chance that is left, and minus the others' covariance.
        of_zero = covariance.sum(axis=0) ** 2 / xp.maximum(1 - chance.sum(axis=0), _LEAST_CHANCE)
        return xp.sqrt(of_zero + (covariance**2 / xp.maximum(chance, _LEAST_CHANCE)).sum(axis=0))


class Decision(NamedTuple):
    """What `recommend` knows when it asks a learner to score the arms for one round."""

    index_posterior: IndexPosterior | None
    """By (arm, draw). None under the optimal policy, which has no index."""
    one_draw: Float[Array, " arm"]
    """The priorities under one draw from the posterior."""
    p_top: Float[Array, " arm"]
    """The posterior probability that the policy would pull the arm, if it knew the parameters."""
    arms: Int[np.ndarray, " arm"]
    """The numbers of the arms to score."""
    history: History
    time: int
    rng: np.random.Generator


Options: TypeAlias = dict[str, Any]


@pytree
class Learner:
    """A posterior that is kept up to date, a ranker, and a schedule of refits.

    A subclass says how to `score` an arm from the posterior of its index.
    """

    updater: Updater
    ranker: Ranker
    schedule: Schedule
    option_items: tuple[tuple[str, Any], ...] = static()

    defaults: ClassVar[Options] = {"refit_every": None}
    """Its options. `refit_every` and `resample_every` set the schedule, and `horizon` counts
    rounds; others are numbers."""
    n_draws: ClassVar[int] = 64
    """From each refit. Under a finite prior, more than one means the whole exact posterior."""
    has_model: ClassVar[bool] = True
    needs_index: ClassVar[bool] = True
    needs_two_states: ClassVar[bool] = False
    looks_ahead: ClassVar[bool] = False
    """Whether `score` is also told what each action would show."""

    def __init_subclass__(cls) -> None:
        pytree(cls)

    @classmethod
    def score(cls, index: IndexPosterior, options: Options) -> Float[Array, "arm ..."]:
        """The higher, the sooner an arm is pulled. It must run in NumPy and in JAX."""
        raise NotImplementedError

    @classmethod
    def advise(cls, decision: Decision, options: Options) -> Float[Array, " arm"]:
        """The scores for `recommend`."""
        if decision.index_posterior is None:
            raise ValueError("this learner needs an index, and policy 'optimal' has none")
        return cls.score(decision.index_posterior, options)

    def priority(
        self, state: LearnerState, memory_code: Ints, turn: Turn
    ) -> Shaped[Array, "arm run"]:
        """The scores in a round of a game."""
        posterior = state.posterior
        known = self._knowledge(posterior, memory_code, turn)
        values = self.ranker.index(posterior.points, known)
        weights = 1 / values.shape[-1] if posterior.weights is None else posterior.weights
        lessons = None
        if self.looks_ahead:
            arms = self.updater.support_points or posterior.points
            belief = self.ranker.belief_at_each(posterior.points, known)
            lessons = two_state_lessons(arms, belief, turn.rules.see)
        index = IndexPosterior(values, weights, turn.rules.earn, lessons, turn.time)
        return settle(self.score(index, dict(self.option_items)))

    @property
    def compiles(self) -> bool:
        return self.updater.compiles and self.ranker.compiles

    def start(self, history: History, seeds: Sequence[int]) -> LearnerState:
        runs = len(seeds)
        return LearnerState(self.updater.start(history, runs), self.schedule.start(history, runs))

    def due(self, state: LearnerState) -> Bool[Array, " run"]:
        return self.schedule.is_due(state.clock)

    def refit(
        self, state: LearnerState, due: Bool[Array, " run"], uniform: Float[Array, "arm run"]
    ) -> LearnerState:
        """Draw parameters from the posterior."""
        posterior = self.updater.draw(state.posterior, due, uniform)
        return LearnerState(posterior, self.schedule.restart(state.clock, due))

    def learn(
        self,
        state: LearnerState,
        observations: Int[Array, "round arm run"],
        pulled: Bool[Array, "round arm run"],
    ) -> LearnerState:
        """Update the posterior on some rounds' observation codes."""
        posterior = self.updater.learn(state.posterior, observations, pulled)
        return LearnerState(posterior, self.schedule.tick(state.clock, observations))

    def _knowledge(self, posterior: OnlinePosterior, memory_code: Ints, turn: Turn) -> Knowledge:
        """What the ranker needs of the past: the memory, or the beliefs that were carried."""
        if posterior.belief_state is None:
            return memory_code
        belief = posterior.belief_state.belief
        support_points = self.updater.support_points
        if support_points and self.n_draws == 1:  # Beliefs are carried at every point.
            belief = namespace(belief).take_along_axis(belief, posterior.points, axis=-1)
        shown = shown_reading(memory_code)[..., None]
        if not is_traced(shown) and (shown == NO_READING).all():
            return belief
        arms = support_points[posterior.points] if support_points else posterior.points
        return belief_to_rank_by(arms, belief, shown, turn.rules.earn)


class Thompson(Learner):
    """The paper's Algorithm 1. In each episode:

    1. draw parameters from the posterior (`refit`);
    2. follow the policy that the mapping gives for them (`priority`);
    3. update the posterior on what was seen (`learn`).
    """

    defaults: ClassVar[Options] = {"resample_every": None}
    n_draws = 1
    needs_index = False

    def priority(
        self, state: LearnerState, memory_code: Ints, turn: Turn
    ) -> Shaped[Array, "arm run"]:
        """Act as if the draw were the truth."""
        posterior = state.posterior
        knowledge = self._knowledge(posterior, memory_code, turn)
        return self.ranker.priority(posterior.points[..., 0], knowledge, turn)

    @classmethod
    def advise(cls, decision: Decision, options: Options) -> Float[Array, " arm"]:
        return decision.one_draw


class BayesUcb(Learner):
    """Rank by an upper credible bound on the index: mean + optimism * standard deviation.

    An arm of which little is known gets the benefit of the doubt. The multiple stays fixed, where
    the algorithm of that name for ordinary bandits takes a quantile that grows with time. Under a
    noisy `PersistentPrior` the weights also allow for a common shock; see
    `inference/online/common_shock.py`.
    """

    defaults: ClassVar[Options] = {"optimism": 1.0, "refit_every": None}

    @classmethod
    def score(cls, index: IndexPosterior, options: Options) -> Float[Array, "arm ..."]:
        return index.mean() + options["optimism"] * index.upside()

    @classmethod
    def advise(cls, decision: Decision, options: Options) -> Float[Array, " arm"]:
        if decision.index_posterior is None:
            return decision.p_top
        return super().advise(decision, options)


class KnowledgeGradient(Learner):
    """Rank by the mean index, plus the worth of what a pull would teach.

    The knowledge gradient (Ryzhov, Powell and Frazier, 2012) adds to an arm's mean what one more
    reading is expected to gain in later choices. That grows with k, the `shift_by` which the
    reading moves the mean index, and with the rounds that are left. One reading understates what
    a run of them teaches, so a share of the whole standard deviation is added too:

        score = mean + optimism * (rounds left / 1,500)**0.3 * (a * sd + b * k).

    Where a resting arm is read too, k is that of a pull less that of a rest. Without a horizon the
    factor of the rounds is fixed. The constants were tuned on the paper's Bayesian study alone.
    """

    defaults: ClassVar[Options] = {"optimism": 1.0, "horizon": None, "refit_every": None}
    looks_ahead = True

    weight_of_sd: ClassVar[float] = 0.5
    weight_of_shift: ClassVar[float] = 4.0
    rounds_when_tuned: ClassVar[int] = 1500
    growth: ClassVar[float] = 0.3
    factor_without_horizon: ClassVar[float] = 0.8
    """About the factor's mean over that study."""

    @classmethod
    def score(cls, index: IndexPosterior, options: Options) -> Float[Array, "arm ..."]:
        assert index.lessons
        if_pulled, if_rested = index.lessons
        shift = index.shift_by(if_pulled) - (0 if if_rested is None else index.shift_by(if_rested))
        factor = cls.factor_without_horizon
        if options["horizon"]:
            rounds_left = namespace(index.time).maximum(options["horizon"] - 1.0 - index.time, 0)
            factor = (rounds_left / cls.rounds_when_tuned) ** cls.growth
        worth = cls.weight_of_sd * index.upside() + cls.weight_of_shift * shift
        return index.mean() + options["optimism"] * factor * worth
