"""Doubts on a fit of tabular arms: where the prior alone decides, and swapped labels."""

import shlex

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import optimize

from ...base.checks import some
from ...model.arms import for_each_arm
from ...model.chains import Chains
from ...model.history import History, actions_at_readings, arm_labels, opens_story, times_of
from ...model.tabular_history import last_readings, state_labels
from ..fit import Fit, SampledFit
from ..untried import Untried, untried_in

_FEWEST_ARRIVALS = 3
_FEWEST_STAYS = 10
"""A state looks final if that many arms reached it and none left, though their rows stopped there
or they had this many chances."""
_CERTAIN = 1 - 1e-12
_COMPARED_DRAWS = 200
_COMPARED_ARMS = 20
_MOST_SWAPPED_SHARE = 0.1
_CLEARLY_CLOSER = 0.05
"""By how much another order must match better. States that read alike have no order to keep."""


def moves_seen(history: History, mean: Chains) -> Float[np.ndarray, "arm action state"]:
    """How often a later reading followed each action in each state. A row that the prior fixes
    needs none, and counts as seen. A reading stands in for a hidden state of its label."""
    if mean.n_readings != mean.n_states:
        return np.ones((mean.n_arms, mean.n_actions, mean.n_states))
    readings = history.readings
    has_next = np.r_[~opens_story(readings)[1:], False][: len(readings.arm)]
    action = actions_at_readings(history)
    seen = (for_each_arm(mean)["transitions"].max(axis=-1) > _CERTAIN).astype(float)
    np.add.at(seen, (readings.arm[has_next], action[has_next], readings.reward[has_next]), 1)
    return seen


def untried_by_all(history: History, mean: Chains) -> list[Untried]:
    labels = state_labels(history, mean.n_states)
    return untried_in(moves_seen(history, mean).sum(axis=0), labels, history)


def is_trapping(mean: Chains) -> Bool[np.ndarray, "arm state"]:
    """Whether the prior, or the history's final states, leave no way out of each state."""
    return np.diagonal(for_each_arm(mean)["transitions"], axis1=-2, axis2=-1).min(axis=1) > _CERTAIN


def doubt_on_final_states(history: History, mean: Chains) -> str:
    """A warning if nobody leaves some state, while the prior says that arms can."""
    n_states = mean.n_states
    if mean.emissions is not None:
        return ""
    readings, last = history.readings, last_readings(history)
    is_move = np.diff(readings.arm) == 0
    origin, stays = readings.reward[:-1][is_move], np.diff(readings.reward)[is_move] == 0
    has_stopped = times_of(last, history) < times_of(last, history).max(initial=0)

    def by_state(states: np.ndarray) -> np.ndarray:
        return np.bincount(states, minlength=n_states)

    is_never_left = (by_state(origin[~stays]) == 0) & (by_state(last.reward) >= _FEWEST_ARRIVALS)
    had_chances = by_state(origin[stays]) >= _FEWEST_STAYS
    ends_rows = by_state(last.reward[has_stopped]) >= _FEWEST_ARRIVALS
    looks_final = is_never_left & (had_chances | ends_rows) & ~is_trapping(mean).all(axis=0)
    if not looks_final.any():
        return ""
    labels = state_labels(history, n_states)
    names = [str(labels[state]) for state in np.flatnonzero(looks_final).tolist()]
    return (
        f"No arm in the log ever leaves the state {some(list(map(repr, names)))}, but the prior "
        "says that arms do, and that a pull may bring them out. If nobody can leave, give "
        f"--final {shlex.quote(','.join(names))} (in Python, final= of read_log or History)."
    )


def doubt_on_own_rows(
    history: History,
    mean: Chains,
    likeliest: Int[np.ndarray, " arm"],
    listed: Int[np.ndarray, " listed"],
) -> str:
    """Under independent priors an arm learns nothing from the others. So the same doubt falls on a
    listed arm that was never itself pulled, or never rested, in the state that it is in."""
    seen = moves_seen(history, mean)
    by_action = seen[listed, :, likeliest[listed]]
    others_tried_it = seen.sum(axis=0).all(axis=0)[likeliest[listed]]
    unknown = listed[~by_action.all(axis=1) & others_tried_it]
    if not len(unknown):
        return ""
    labels = arm_labels(history)
    return (
        f"The ranks of {len(unknown):,} of the {len(listed):,} listed arms rest partly on the "
        "prior alone: in their present state, their own rows never show what follows a pull, or "
        f"never a rest ({some([labels[k] for k in unknown.tolist()])}). With --prior hierarchical "
        "(in Python, HierarchicalPrior) they would learn from the other arms."
    )


def doubt_on_state_order(fit: Fit, history: History) -> str:
    """A warning if the draws, in one chain or across several, number the hidden states differently.

    Relabelling the states changes no reading's probability, so only a prior can fix their order.
    Each draw's emissions are matched to the first draw's, as an assignment problem.
    """
    if not isinstance(fit, SampledFit) or fit.arms.emissions is None:
        return ""
    emissions = fit.thinned(_COMPARED_DRAWS, np.random.default_rng(0)).emissions[:, :_COMPARED_ARMS]
    overlaps = emissions @ emissions[0].swapaxes(-1, -2)  # (draw, arm, state, first draw's state)

    def is_swapped(overlap: np.ndarray) -> bool:
        best = overlap[optimize.linear_sum_assignment(overlap, maximize=True)].sum()
        return best > np.trace(overlap) + _CLEARLY_CLOSER

    share = np.mean(
        [[is_swapped(overlap) for overlap in by_arm] for by_arm in overlaps], axis=0
    ).max()
    if share <= _MOST_SWAPPED_SHARE:
        return ""
    return (
        f"The chains disagree on the order of the hidden states: {share:.0%} of the draws have "
        "their labels switched, so means and advice mix different states up. Use a prior that "
        "orders the emissions, such as tabular.HiddenPrior."
    )
