"""Arms whose chains change over the rounds, all by the same amount on the logit scale:

    logit P(good in round t + 1 | state, action) = the arm's own logit + shift[t].

A gap between readings then has no closed form, so the forward filter here steps round by round.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from ..base.arrays import Array, Floats, ceil_divide, namespace, pytree, scan, static
from .arms import Arms, DriftingArms, active_chain, initial_belief, parameters, unchecked
from .belief import bayes_rule, emission, predict
from .entry import belief_at_entry, good_share_of_entries
from .history import History, rounds_of, rounds_played

_ROUND_GRAIN = 16
"""Rounds are padded to a multiple of this, so that like logs share compiled code."""


def with_odds_times(probability: Array, factor: Array) -> Array:
    return probability * factor / (1 - probability + probability * factor)


def shifted(arms: Arms, shift: Array) -> Arms:
    """Arms that do not drift, with `shift` added to the logit of every transition probability."""
    factor = namespace(shift).exp(shift)
    values = parameters(arms)
    moves = {
        name: with_odds_times(p, factor)
        for name, p in values.items()
        if name.endswith(("p01", "p11"))
    }
    return unchecked(**values | moves)


def in_round(arms: Arms, time: int | np.ndarray) -> Arms:
    """The chains that move the arms out of a round, for parameters shaped (arm, *point)."""
    return shifted(arms, arms.drift.shift[time]) if isinstance(arms, DriftingArms) else arms


@pytree
class Panel:
    """A history with a cell for every arm in every round, counted through all episodes."""

    reading: Int[Array, "round arm"]
    action: Int[Array, "round arm"]
    is_given: Bool[Array, "round arm"]
    entry_share: Float[Array, "round 1"]
    """For `belief_at_entry`."""
    episode_length: int | None = static()
    """None if there is one episode."""

    @property
    def arm(self) -> np.ndarray:
        """The arm of each term of the log likelihood."""
        return np.arange(self.reading.shape[1])


def panel_of(history: History, width: int = 0) -> Panel:
    """With a `width` of at least the arms, both axes are padded with empty cells."""
    n_rounds = max(rounds_played(history), 1)
    shape = n_rounds, history.n_arms
    if width:
        shape = ceil_divide(n_rounds, _ROUND_GRAIN) * _ROUND_GRAIN, width
    rounds = rounds_of(history, *shape)
    given = rounds.is_first & (history.entry == "given")
    entry_share = good_share_of_entries(history, np.arange(shape[0])[:, None])
    episode_length = history.shape[1] if history.shape[0] > 1 else None
    return Panel(rounds.reading.astype(np.int8), rounds.action, given, entry_share, episode_length)


class FilteredRounds(NamedTuple):
    predicted: Float[Array, "round arm *point"]
    """P(good) before each round's reading."""
    log_marginal: Float[Array, "round arm *point"]
    """log P(each reading | those before it); 0 where there is none."""


def filter_panel(arms: Arms, shift: Float[Array, "round ..."], panel: Panel) -> FilteredRounds:
    """The forward algorithm, for parameters shaped (arm, *point). `shift[t]` broadcasts to them."""
    xp = namespace(arms.p01, shift)
    n_rounds = len(panel.reading)
    if len(shift) != n_rounds:
        raise ValueError(f"the drift covers {len(shift)} rounds, but the history has {n_rounds}")
    point_axes = (1,) * (arms.p01.ndim - 1)
    cells = jax.tree.map(lambda values: values.reshape(values.shape + point_axes), panel)
    is_reset = np.arange(n_rounds) % (panel.episode_length or n_rounds) == 0

    def one_round(belief: Floats, row: tuple[Array, ...]) -> tuple[Floats, tuple[Floats, Floats]]:
        reading, action, given, entry_share, resets, this_shift = row
        if panel.episode_length:
            belief = xp.where(resets, initial_belief(shifted(arms, this_shift)), belief)
        at_entry = belief_at_entry(arms, entry_share) if arms.noisy else reading
        predicted = xp.where(given, at_entry, belief)
        filtered, marginal = bayes_rule(predicted, *emission(arms, reading))
        marginal = xp.where(given, 1, marginal)
        factor = xp.exp(this_shift)
        after_bad, after_good = active_chain(arms, action)
        from_bad = with_odds_times(xp.where(action > 0, after_bad, arms.p01), factor)
        from_good = with_odds_times(xp.where(action > 0, after_good, arms.p11), factor)
        return predict(filtered, from_bad, from_good).astype(belief.dtype), (predicted, marginal)

    first = initial_belief(shifted(arms, shift[0]))
    rows = cells.reading, cells.action, cells.is_given, cells.entry_share, is_reset, shift
    _, (predicted, marginal) = scan(one_round, first, rows)
    # Rounding can make a very rare reading impossible, which would spoil every gradient.
    return FilteredRounds(predicted, xp.log(xp.maximum(marginal, np.finfo(marginal.dtype).tiny)))
