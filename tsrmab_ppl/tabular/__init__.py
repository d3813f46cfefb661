"""Arms with any number of states, all of them seen.

Action 0 rests and 1 pulls, and states count from 0. The names below are public. The modules are
private:

arms         the transition matrices and rewards
labels       matching the axes of states by their labels
whittle      the Whittle index, and indexability
relaxation   the linear program, and its bound
policies     the policy mappings
simulation   playing a policy on known arms
history      the data, and reading a log
priors       the built-in priors, and users' own
program      the model in NumPyro
nuts         sampling that model
posterior    `infer`, and its result
calibration  a test of `infer`
doubts       where the prior alone decides
advice       from a posterior to the next round's pulls
learning     Thompson sampling for a batch of runs
thompson     the public learner
regret       regret studies
report       figures and pages
"""

from __future__ import annotations

from .advice import recommend
from .arms import Arms
from .calibration import calibrate
from .history import History, read_log
from .posterior import Posterior, infer
from .priors import DirichletPrior, HierarchicalPrior
from .program import collapsed_bandit
from .regret import regret_study
from .relaxation import lp_bound
from .report import plot_transitions
from .simulation import policy_value, simulate
from .thompson import ThompsonSampler
from .whittle import is_indexable, whittle_index

__all__ = [
    "Arms",
    "DirichletPrior",
    "HierarchicalPrior",
    "History",
    "Posterior",
    "ThompsonSampler",
    "calibrate",
    "collapsed_bandit",
    "infer",
    "is_indexable",
    "lp_bound",
    "plot_transitions",
    "policy_value",
    "read_log",
    "recommend",
    "regret_study",
    "simulate",
    "whittle_index",
]
