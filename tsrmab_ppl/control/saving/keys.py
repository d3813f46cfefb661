"""The keys of a saved learner, and the fields of the running learner that they hold.

The keys are the file format, and never change. When a field is renamed, change only its entry here.
"""

from __future__ import annotations

from typing import TypeVar

import jax
import numpy as np

from ...base.arrays import Array
from ...model.arms import PARAMETERS

_Tree = TypeVar("_Tree")

# From each key to the path of its field.
STATE_FIELDS = {
    "state.clock.round": "clock.round",
    "state.clock.since": "clock.since",
    "state.clock.previous": "clock.previous",
    "state.clock.visits": "clock.visits",
    "state.clock.visits_at_draw": "clock.visits_at_draw",
    # Under a finite prior.
    "state.posterior.evidence": "posterior.statistics",
    "state.posterior.points": "posterior.points",
    "state.posterior.weights": "posterior.weights",
    "state.posterior.luck": "posterior.shock",
    # Under a continuous prior.
    **{f"state.posterior.points.{name}": f"posterior.points.{name}" for name in PARAMETERS},
    "state.posterior.evidence.tally.cell": "posterior.statistics.tally.memory_code",
    "state.posterior.evidence.tally.bad": "posterior.statistics.tally.bad",
    "state.posterior.evidence.tally.good": "posterior.statistics.tally.good",
    "state.posterior.evidence.either_sign": "posterior.statistics.allows_both_signs",
    "state.posterior.evidence.lost": "posterior.statistics.has_failed",
    "state.posterior.evidence.warm": "posterior.statistics.warm_start",
    "state.posterior.evidence.warm.position": "posterior.statistics.warm_start.position",
    "state.posterior.evidence.warm.inverse_mass": "posterior.statistics.warm_start.inverse_mass",
    "state.posterior.evidence.warm.step_size": "posterior.statistics.warm_start.step_size",
    "state.posterior.diagnostics.divergences": "posterior.diagnostics.divergences",
    "state.posterior.diagnostics.r_hat": "posterior.diagnostics.r_hat",
    "state.posterior.diagnostics.ess": "posterior.diagnostics.ess",
    "state.posterior.diagnostics.two_modes": "posterior.diagnostics.two_modes",
    "state.posterior.diagnostics.unsettled": "posterior.diagnostics.unsettled",
    "state.posterior.diagnostics.retried": "posterior.diagnostics.retried",
    # With reading errors, or pulls that gave no reading.
    "state.posterior.sight.good": "posterior.belief_state.belief",
    "state.posterior.sight.round": "posterior.belief_state.round",
    # The same under a continuous prior, from format 3 on.
    **{
        f"state.particles.{name}": f"posterior.statistics.particles.arms.{name}"
        for name in PARAMETERS
    },
    "state.particles.belief": "posterior.statistics.particles.belief",
    "state.particles.log_weight": "posterior.statistics.particles.log_weight",
}
TURN_FIELDS = {
    "turn.time": "time",
    "turn.available": "available",
    "turn.since": "since",
    "turn.waited": "waited",
}
EVENT_FIELDS = {
    "pulls.episode": "episode",
    "pulls.round": "round",
    "pulls.arm": "arm",
    "pulls.reward": "reward",
}

HEADER_KEYS = {
    "kind", "format", "arrays", "learner", "prior", "policy", "policy_digest", "marks", "versions",
    "settings", "history", "generator", "selection", "seen", "health", "entry",
}  # fmt: skip

# The last axis of these grows with the data, or held more draws in the first release.
_ANY_LENGTH = ("state.posterior.evidence.tally.", "state.posterior.points.")


def _path(entries: jax.tree_util.KeyPath) -> str:
    return jax.tree_util.keystr(entries, simple=True, separator=".")


def _is_saved(entries: jax.tree_util.KeyPath, leaf: object) -> bool:
    """What is no array, such as a record of pulls, follows from the pulls. So does one count."""
    return hasattr(leaf, "dtype") and _path(entries) != "posterior.belief_state.n_entered"


def arrays_by_key(tree: object, fields: dict[str, str]) -> dict[str, np.ndarray]:
    key_of = {field: key for key, field in fields.items()}
    return {
        key_of[_path(entries)]: leaf
        for entries, leaf in jax.tree.leaves_with_path(tree)
        if _is_saved(entries, leaf)
    }


def with_arrays(tree: _Tree, fields: dict[str, str], arrays: dict[str, np.ndarray]) -> _Tree:
    """`tree`, with each of its arrays replaced by the saved one."""
    key_of = {field: key for key, field in fields.items()}

    def restored(entries: jax.tree_util.KeyPath, leaf: Array) -> Array:
        if not _is_saved(entries, leaf):
            return leaf
        return arrays[key_of[_path(entries)]]

    return jax.tree.map_with_path(restored, tree)


def require_shapes(
    where: object, arrays: dict[str, np.ndarray], expected: dict[str, np.ndarray]
) -> None:
    for key, example in expected.items():
        axes = slice(-1) if key.startswith(_ANY_LENGTH) else slice(None)
        if np.shape(arrays[key])[axes] != np.shape(example)[axes]:
            raise ValueError(
                f"{where} is damaged: {key!r} has shape {np.shape(arrays[key])}, "
                f"not {np.shape(example)}"
            )
