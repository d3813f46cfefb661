"""Arms with any number of states, all of them seen.

Action 0 rests and 1 pulls, and states count from 0. The names below are public. The modules are
private:

arms         the transition matrices and rewards
whittle      the Whittle index and indexability; `relaxation` is the linear program and its bound
policies     the policy mappings; `simulation` plays them on known arms
history      the data, and reading a log
priors       the priors; `program` is the model in NumPyro, and `nuts` samples it
posterior    `infer`; `calibration` tests it, and `advice` turns it into pulls
learning     Thompson sampling for a batch of runs; `thompson` is the public learner, `regret` a
study report       figures and pages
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
