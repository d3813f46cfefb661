"""Where the prior alone decides what a pull does, because the log never shows it."""

from __future__ import annotations

import shlex

import numpy as np
from jaxtyping import Bool, Float, Int

from ..base.checks import some
from ..inference.untried import Untried, untried_in
from ..model.belief import NO_READING
from ..model.history import arm_labels, opens_story, times_of
from .history import last_readings, state_labels
from .posterior import Posterior
from .priors import DirichletPrior

_FEWEST_ARRIVALS = 3
_FEWEST_STAYS = 10
"""A state looks final if that many arms reached it and none left, though their rows stopped there
or they had this many chances."""
_CERTAIN = 1 - 1e-12


def moves_seen(posterior: Posterior) -> Float[np.ndarray, "arm action state"]:
    """How often a later reading followed each action in each state. A row that the prior fixes
    needs none, and counts as seen."""
    log = posterior.history.log
    readings = log.readings
    has_next = np.r_[~opens_story(readings)[1:], False][: len(readings.arm)]
    action = log.acted[log.events.reward != NO_READING].astype(int)
    seen = (posterior.mean().max(axis=-1) > _CERTAIN).astype(float)
    np.add.at(seen, (readings.arm[has_next], action[has_next], readings.reward[has_next]), 1)
    return seen


def untried_by_all(posterior: Posterior) -> list[Untried]:
    labels = state_labels(posterior.history, posterior.n_states)
    return untried_in(moves_seen(posterior).sum(axis=0), labels)


def is_trapping(posterior: Posterior) -> Bool[np.ndarray, "arm state"]:
    """Whether the prior, or the history's final states, leave no way out of each state."""
    return np.diagonal(posterior.mean(), axis1=-2, axis2=-1).min(axis=1) > _CERTAIN


def doubt_on_final_states(posterior: Posterior) -> str:
    """A warning if nobody leaves some state, while the prior says that arms can."""
    log, n_states = posterior.history.log, posterior.n_states
    readings, last = log.readings, last_readings(log)
    is_move = np.diff(readings.arm) == 0
    origin, stays = readings.reward[:-1][is_move], np.diff(readings.reward)[is_move] == 0
    has_stopped = times_of(last, log) < times_of(last, log).max(initial=0)

    def by_state(states: np.ndarray) -> np.ndarray:
        return np.bincount(states, minlength=n_states)

    is_never_left = (by_state(origin[~stays]) == 0) & (by_state(last.reward) >= _FEWEST_ARRIVALS)
    had_chances = by_state(origin[stays]) >= _FEWEST_STAYS
    ends_rows = by_state(last.reward[has_stopped]) >= _FEWEST_ARRIVALS
    looks_final = is_never_left & (had_chances | ends_rows) & ~is_trapping(posterior).all(axis=0)
    if not looks_final.any():
        return ""
    labels = state_labels(posterior.history, n_states)
    names = [str(labels[state]) for state in np.flatnonzero(looks_final).tolist()]
    return (
        f"No arm in the log ever leaves the state {some(list(map(repr, names)))}, but the prior "
        "says that arms do, and that a pull may bring them out. If nobody can leave, give "
        f"--final {shlex.quote(','.join(names))} (in Python, final= of read_log or History)."
    )


def doubt_on_own_rows(
    posterior: Posterior, likeliest: Int[np.ndarray, " arm"], listed: Int[np.ndarray, " listed"]
) -> str:
    """Under independent priors an arm learns nothing from the others. So the same doubt falls on a
    listed arm that was never itself pulled, or never rested, in the state that it is in."""
    if not isinstance(posterior.prior, DirichletPrior):
        return ""
    seen = moves_seen(posterior)
    by_action = seen[listed, :, likeliest[listed]]
    others_tried_it = seen.sum(axis=0).all(axis=0)[likeliest[listed]]
    unknown = listed[~by_action.all(axis=1) & others_tried_it]
    if not len(unknown):
        return ""
    labels = arm_labels(posterior.history.log)
    return (
        f"The ranks of {len(unknown):,} of the {len(listed):,} listed arms rest partly on the "
        "prior alone: in their present state, their own rows never show what follows a pull, or "
        f"never a rest ({some([labels[k] for k in unknown.tolist()])}). With --prior hierarchical "
        "(in Python, HierarchicalPrior) they would learn from the other arms."
    )
