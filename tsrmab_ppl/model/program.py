"""The bandit as a NumPyro program, in its explicit and its collapsed form."""

from __future__ import annotations

from collections.abc import Callable
from functools import singledispatch
from typing import Any, NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
from numpy.typing import ArrayLike
from numpyro import handlers
from numpyro.contrib import control_flow

from ..base.arrays import Array, is_traced
from ..base.checks import as_numbers, require
from ..base.labels import is_default, like, require_rounds_in_order
from .arms import (
    Arms,
    DriftingArms,
    active_chain,
    initial_belief,
    parameters,
    require_two_actions,
    shape_of,
)
from .belief import predict, reads_good
from .drift import shifted
from .family import family_of
from .history import History, unread_history
from .likelihood import log_likelihood_terms
from .tabular_arms import TabularArms
from .tabular_history import AnyHistory, as_log

Prior: TypeAlias = Callable[[int], Any]
"""A NumPyro program from the number of arms to their parameters: `Arms` for two states, and for
tabular arms their transitions or `tabular.Arms`."""


def restless_bandit(
    prior: Prior,
    actions: ArrayLike,
    rewards: ArrayLike | None = None,
    *,
    seen: ArrayLike | None = None,
) -> None:
    """The generative model of the paper's section 2, with a latent state per arm and round.

    Args:
        prior: A NumPyro program `prior(n_arms) -> Arms`.
        actions: 1 where an arm is pulled, shaped (episodes, rounds, arms) or (rounds, arms).
        rewards: Shaped like `actions`, and ignored where no arm is seen. None draws them.
        seen: 1 where an arm's state is read, shaped like `actions`. By default, where it is pulled.

    The sites `state` and `reward` are shaped (rounds, episodes, arms). When rewards are drawn,
    the site `rewards` holds them as `History` takes them.
    """
    design = _as_design(actions, rewards, seen)
    rounds, episodes, n_arms = design.pulled.shape
    arms = for_arms(prior, unread_history((episodes, rounds, n_arms), _names_in(actions)))(n_arms)
    require_two_actions("the explicit program", arms.n_actions)
    if isinstance(arms, DriftingArms):
        design = design._replace(shift=arms.drift.shift.reshape(episodes, rounds, 1).swapaxes(0, 1))

    def play_round(p_good: Array, round_: _Design) -> tuple[Array, Array | None]:
        with numpyro.plate("episode", episodes, dim=-2), numpyro.plate("arm", n_arms, dim=-1):
            state = numpyro.sample("state", dist.Bernoulli(p_good), infer={"enumerate": "parallel"})
            p_reads_good = round_.is_read * reads_good(arms, 1.0 * state)
            emitted = dist.Bernoulli(p_reads_good) if arms.noisy else dist.Delta(p_reads_good)
            reward = numpyro.sample("reward", emitted, obs=round_.reading)
        chains = arms if round_.shift is None else shifted(arms, round_.shift)
        if_pulled = predict(state, *active_chain(chains))
        if_resting = predict(state, chains.p01, chains.p11)
        return jnp.where(round_.pulled, if_pulled, if_resting), reward if rewards is None else None

    at_start = arms if design.shift is None else shifted(arms, design.shift[0])
    first = initial_belief(at_start) * jnp.ones((episodes, n_arms))
    _, drawn = control_flow.scan(play_round, first, design)
    if rewards is None:
        by_episode = jnp.where(design.is_read, drawn, jnp.nan).swapaxes(0, 1)
        numpyro.deterministic("rewards", by_episode.reshape(np.shape(actions)))


def collapsed_bandit(prior: Prior, history: AnyHistory) -> Arms | TabularArms | Array:
    """The same model with the states summed out: what inference runs on.

    Give it to stock `MCMC`, to any guide, or through `initialize_model` to BlackJAX. Its sites are
    the prior's, and each of the arms' parameters whose name the prior has not used. `from_draws`
    takes the result. Turn on double precision for a log of more than some thousands of pulls an
    arm.
    """
    log = as_log(history)
    family = family_of(log)
    with handlers.trace() as sites:
        result = for_arms(prior, log)(log.n_arms)
    arms = family.parameters_in(result)
    if shape_of(arms) != (log.n_arms,):
        raise ValueError(
            f"the prior returned parameters of shape {shape_of(arms)}, not ({log.n_arms},); "
            "if NumPyro is enumerating its discrete sites, use infer or DiscreteHMCGibbs"
        )
    for name, values in parameters(arms).items():
        if name not in sites:
            numpyro.deterministic(name, values)
    terms = log_likelihood_terms(arms, family.readings_for(arms, log))
    numpyro.factor("_readings" if log.state_set else "_pulls", terms.sum())
    return result if isinstance(result, Arms | TabularArms) else arms.transitions


@singledispatch
def for_arms(prior: Prior, history: History) -> Prior:
    """The prior, matched to a history's arms and rounds. One that needs those registers here."""
    return prior


class _Design(NamedTuple):
    """What the explicit program is given, shaped (round, episode, arm)."""

    pulled: Array
    is_read: Array
    reading: Array | None
    shift: Array | None = None
    """Of the logits, if the arms drift."""


def _names_in(actions: object) -> list[object] | None:
    if isinstance(actions, pd.DataFrame) and not is_default(actions.columns):
        return list(actions.columns)
    return None


def _as_design(actions: ArrayLike, rewards: ArrayLike | None, seen: ArrayLike | None) -> _Design:
    require_rounds_in_order("actions", actions)
    shape = np.shape(actions)
    if len(shape) not in (2, 3):
        raise ValueError(f"actions must have shape ([episodes,] rounds, arms), not {shape}")
    pulled = _as_mask("actions", actions)
    if seen is not None and np.shape(seen) != shape:
        raise ValueError(f"seen has shape {np.shape(seen)} but actions has {shape}")
    is_read = pulled if seen is None else _as_mask("seen", like("seen", seen, actions))

    def round_first(values: Array) -> Array:
        return jnp.asarray(values).reshape(-1, *shape[-2:]).swapaxes(0, 1)

    if rewards is None:
        return _Design(round_first(pulled), round_first(is_read), None)
    if np.shape(rewards) != shape:
        other = "actions" if seen is None else "seen"
        raise ValueError(f"rewards has shape {np.shape(rewards)} but {other} has shape {shape}")
    if not is_traced((is_read, rewards)):
        rewards = as_numbers("rewards", like("rewards", rewards, actions))
        valid = ~is_read | np.isin(rewards, (0, 1))
        require("rewards", rewards, valid, "0 or 1 where an arm is pulled or seen")
    reading = jnp.where(is_read, jnp.asarray(rewards), 0.0)
    return _Design(round_first(pulled), round_first(is_read), round_first(reading))


def _as_mask(name: str, values: ArrayLike) -> Array:
    if is_traced(values):
        return jnp.asarray(values) == 1
    numbers = as_numbers(name, values)
    require(name, numbers, np.isin(numbers, (0, 1)), "0 or 1")
    return numbers == 1
