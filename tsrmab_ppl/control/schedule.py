"""Dynamic episodes for systems that never reset (Jung, Abeille and Tewari, 2019)."""

from ..model.arrays import Array, namespace
from ..model.belief import Memory

LONG_GAP = 8
"""Gaps of this many rounds or more are counted together."""
VISIT_KINDS = 3 * LONG_GAP


def visit_kind(memory: Memory) -> Array:
    """Which of an arm's counts of (last state, gap) a pull adds to."""
    return namespace(memory.rest).minimum(memory.rest, LONG_GAP - 1) * 3 + memory.last


def stretch_is_over(rounds: Array, previous: Array, visits: Array, at_draw: Array) -> Array:
    """Whether this stretch has outlasted the previous one, or a count has more than doubled.

    `visits` and `at_draw` have the axes (arm, kind) first.
    """
    return (rounds > previous) | (visits > 2 * at_draw).any(axis=(0, 1))
