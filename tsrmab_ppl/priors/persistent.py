"""A finite prior for real logs, whose arms have long memories and noisy readings."""

from __future__ import annotations

import itertools
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.special import expit, log_softmax, logit

from ..model.arms import Arms, unchecked
from .finite import Support, sample_points
from .options import Displayed, learned_parameters

_N_LEVELS = 16
_LOWEST_LEVEL = 0.02
_PERSISTENCES = (0.3, 0.6, 0.85, 0.95, 0.99)
_CLARITIES = (1, 0.8, 0.45)
_PULL_EFFECTS = (-1, 0, 1, 2.5)
_INITIAL_BELIEFS = (0.1, 0.5, 0.9)


@dataclass(frozen=True, repr=False)
class PersistentPrior(Displayed):
    """A finite prior for real logs, over each arm's level, persistence and reading errors.

    The level is the long-run P(good), one of 16 from 0.02 to 0.98. The persistence, p11 - p01, is
    one of 0, 0.3, 0.6, 0.85, 0.95 and 0.99. A reading shows the state with chance 1, 0.8 or 0.45,
    and is otherwise a fresh draw at the arm's level. Inference is exact.

    Attributes:
        action_dependent: A pull adds -1, 0, 1 or 2.5 to the logit of each of p01 and p11.
        learn_initial: An episode's first state is good with chance 0.1, 0.5 or 0.9.
        noisy: False for readings that always show the state.
    """

    action_dependent: bool = False
    learn_initial: bool = False
    noisy: bool = True

    def __call__(self, n_arms: int) -> Arms:
        return sample_points(persistent_support(self), n_arms)


@lru_cache(maxsize=8)
def persistent_support(prior: PersistentPrior) -> Support:
    # Even steps on the arcsine scale make neighbouring levels equally hard to tell apart.
    lowest_angle = np.arcsin(_LOWEST_LEVEL**0.5)
    levels = np.sin(np.linspace(lowest_angle, np.pi / 2 - lowest_angle, _N_LEVELS)) ** 2
    clarities = _CLARITIES if prior.noisy else (1,)
    # With no persistence, an unclear reading cannot be told from a clear one.
    dynamics = [(0, 1), *itertools.product(_PERSISTENCES, clarities)]
    effects = _PULL_EFFECTS if prior.action_dependent else (0,)
    starts = _INITIAL_BELIEFS if prior.learn_initial else (0,)
    combinations = itertools.product(levels, dynamics, effects, effects, starts)
    rows = [(level, *pair, *others) for level, pair, *others in combinations]
    level, persistence, clarity, effect_p01, effect_p11, initial = np.transpose(rows)

    p01 = level * (1 - persistence)
    p11 = p01 + persistence
    values = {
        "p01": p01,
        "p11": p11,
        "active_p01": expit(logit(p01) + effect_p01),
        "active_p11": expit(logit(p11) + effect_p11),
        "initial": initial,
        "false_good": (1 - clarity) * level,
        "false_bad": (1 - clarity) * (1 - level),
    }
    points = unchecked(**{name: values[name] for name in learned_parameters(prior)})
    return Support(points, log_softmax(np.zeros(len(rows)))[None])
