"""What a pull adds to the reward of tabular arms, for the report of a fit."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from ..base.arrays import Array, blocks
from ..model.arms import for_each_arm
from ..model.history import action_labels, actions_at_readings, arm_labels, pulls_per_arm
from ..model.tabular_history import state_labels
from .effects import OverallEffect
from .fit import affordable_draws
from .summary import interval_levels, mixing_columns
from .tabular_posterior import TabularPosterior

_ENTRIES_AT_ONCE = 2**22
_MOST_ENTRIES = 2**27
"""Of tabular draws, which bounds the time."""
_MOST_LISTED_STATES = 6


def effects_by_state(
    posterior: TabularPosterior, state_rewards: Sequence[float], action: int = 1
) -> tuple[pd.DataFrame, OverallEffect, OverallEffect | None]:
    """What a pull adds to a tabular arm's reward in the next round, with 90% intervals.

    The table has a row for each arm, and columns for the commonest states. The overall effect is
    averaged over the states that the arms were in; and the last result over those in which they
    took this action, if any.
    """
    method, fit, history = posterior.internal
    size, rng = method.prior.size, np.random.default_rng(0)
    n_draws = max(min(affordable_draws(size, 400), _MOST_ENTRIES // size), 8)
    parts = []
    for block in blocks(n_draws, _ENTRIES_AT_ONCE // size):
        transitions = for_each_arm(fit.sample(block.stop - block.start, rng))["transitions"]
        parts.append((transitions[:, :, action] - transitions[:, :, 0]) @ np.array(state_rewards))
    gains = np.concatenate(parts)  # By (draw, arm, state).

    visits, at_pulls = np.zeros((2, *gains.shape[1:]))
    if method.prior.noisy:
        states = np.nan_to_num(posterior.hidden_states())
        visits = states.sum(axis=(0, 1))
        at_pulls = np.einsum("erks,erk->ks", states, history.actions == action)
    else:
        readings = history.readings
        np.add.at(visits, (readings.arm, readings.reward), 1)
        np.add.at(at_pulls, (readings.arm, readings.reward), actions_at_readings(history) == action)

    def averaged_over(counts: np.ndarray) -> OverallEffect:
        by_draw = np.tensordot(gains, counts / max(counts.sum(), 1), 2)
        low, high = np.quantile(by_draw, interval_levels(0.9)).tolist()
        return OverallEffect(float(by_draw.mean()), float(by_draw.std()), low, high)

    labels = state_labels(history, len(state_rewards))
    columns: dict[str, Array] = {"pulls": pulls_per_arm(history)}
    for state in np.sort(np.argsort(-visits.sum(axis=0))[:_MOST_LISTED_STATES]).tolist():
        name = f"if {labels[state]}"
        if history.n_actions > 2:
            name = f"{action_labels(history)[action]} {name}"
        columns[f"{name}_mean"] = gains[..., state].mean(axis=0)
        bounds = np.quantile(gains[..., state], interval_levels(0.9), axis=0)
        columns[f"{name}_low"], columns[f"{name}_high"] = bounds
    index = pd.Index(arm_labels(history), name="arm")
    table = pd.DataFrame(columns | mixing_columns(fit), index)
    return table, averaged_over(visits), averaged_over(at_pulls) if at_pulls.any() else None
