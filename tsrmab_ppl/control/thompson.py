"""Thompson sampling: the paper's Algorithm 1."""

from typing import Any

import numpy as np

from ..model.arms import Arms, parameters
from ..model.arrays import Array, Mask
from ..model.belief import Memory
from ..model.checks import as_optional_count
from ..model.history import counts_of
from ..model.priors import Prior
from ..policies.mappings import Policy
from .archive import group, grouped
from .learner import Learner
from .schedule import VISIT_KINDS, stretch_is_over, visit_kind


class ThompsonSampler(Learner):
    """Once an episode, draw parameters from the posterior, map them to a policy and follow it.

    In each round call `select`, pull those arms, then call `observe`. With `episode_length=None`
    it draws on the schedule of dynamic episodes. Beliefs carry across draws. The paper's regret
    bound covers neither that nor `resample_every`.

    Args:
        prior: As for `infer`.
        n_arms: The number of arms.
        budget: The arms to pull in each round.
        episode_length: The rounds between resets, or None for a system that never resets.
        policy: "best-fixed", "myopic", "whittle", "optimal" or a JAX function
            `(arms, belief) -> priorities`.
        method: As for `infer`.
        seed: The source of all randomness.
        resample_every: Also draw anew after this many rounds. Without resets, this replaces the
            schedule of dynamic episodes.
        history: Earlier pulls. The learner takes up in the round after them.
        arm_names: Names for the arms.
        draws, chains, warmup: The length of each refit by a sampling method. If none is given,
            refits are short, and one that fails its diagnostics is run again at length.
    """

    _OPTIONS = ("resample_every",)

    def __init__(
        self,
        prior: Prior,
        n_arms: int,
        budget: int,
        episode_length: int | None,
        policy: Policy = "whittle",
        method: str = "auto",
        seed: int = 0,
        *,
        resample_every: int | None = None,
        **options: Any,
    ) -> None:
        super().__init__(prior, n_arms, budget, episode_length, policy, method, seed, **options)
        self._resample_every = as_optional_count("resample_every", resample_every)
        self._drawn: Arms | None = None
        self._visits = np.zeros((self.n_arms, VISIT_KINDS))
        self._visits_at_draw, self._previous_stretch = self._visits.copy(), 0
        counts = counts_of(self.history)
        np.add.at(self._visits, (counts.arm, visit_kind(counts.memory)), counts.n)

    def _choose(self) -> Mask:
        if self._draw_is_due():
            self._follow(self._refit().sample(1, self._rng)[0])
            self._begin_stretch()
        return self._plan(self._record.round, self._record.memory)

    def _draw_is_due(self) -> bool:
        rounds = self._rounds_since_fit()
        if self.episode_length or self._resample_every:
            return rounds >= (self._resample_every or np.inf)
        return stretch_is_over(rounds, self._previous_stretch, self._visits, self._visits_at_draw)

    def _follow(self, drawn: Arms) -> None:
        rounds = self._resample_every or self.episode_length or 1
        self._plan = self._mapping.plan(drawn, self.budget, self.episode_length, rounds)
        self._drawn = drawn

    def _begin_stretch(self) -> None:
        rounds = self._rounds_since_fit()
        self._previous_stretch = int(rounds) if rounds < np.inf else 0
        self._visits_at_draw = self._visits.copy()
        self._mark_fitted()

    def _note(self, arms: Array, before: Memory) -> None:
        self._visits[arms, visit_kind(before)] += 1

    def _arrays(self) -> dict[str, Array]:
        drawn = grouped("drawn", parameters(self._drawn)) if self._drawn else {}
        return drawn | {"visits": self._visits_at_draw, "stretch": self._previous_stretch}

    def _restore(self, arrays: dict[str, Array]) -> None:
        self._visits_at_draw, self._previous_stretch = arrays["visits"], int(arrays["stretch"])
        if drawn := group(arrays, "drawn"):
            self._follow(Arms(**drawn))
