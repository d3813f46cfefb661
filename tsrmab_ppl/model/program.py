"""The bandit as a NumPyro program, in its explicit and its collapsed form."""

from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
from numpyro.contrib.control_flow import scan

from .arms import Arms, active_chain, start
from .arrays import Array, is_traced
from .belief import reads_good, step
from .checks import as_numbers, require
from .history import History, as_history, no_history
from .labels import is_default, like, require_rounds_in_order
from .likelihood import log_terms, trials_of
from .priors import Prior, for_arms


def restless_bandit(prior: Prior, actions: Any, rewards: Any = None, *, seen: Any = None) -> None:
    """The generative model of the paper's section 2, with a latent state per arm and round.

    Args:
        prior: A NumPyro program `prior(n_arms) -> Arms`.
        actions: 1 where an arm is pulled, shaped (episodes, rounds, arms) or (rounds, arms).
        rewards: Shaped like `actions`, and ignored where no arm is seen. None draws them.
        seen: 1 where an arm's state is read, shaped like `actions`. By default, where it is pulled.

    The sites `state` and `reward` are shaped (rounds, episodes, arms). When rewards are drawn,
    the site `rewards` holds them as `History` takes them.
    """
    require_rounds_in_order("actions", actions)
    rewards = like("rewards", rewards, actions)
    seen = like("seen", seen, actions)
    pulled = _by_round("actions", actions, None)[0]
    if seen is not None and np.shape(seen) != np.shape(actions):
        raise ValueError(f"seen has shape {np.shape(seen)} but actions has {np.shape(actions)}")
    shown, readings = _by_round(
        *(("actions", actions) if seen is None else ("seen", seen)), rewards
    )
    _, episodes, n_arms = pulled.shape
    is_labelled = isinstance(actions, pd.DataFrame) and not is_default(actions.columns)
    arms = for_arms(prior, no_history(n_arms, actions.columns if is_labelled else None))(n_arms)

    def play_round(good: Array, round_: tuple[Array, ...]) -> tuple[Array, Array]:
        pulled, shown, reading = round_
        with numpyro.plate("episode", episodes, dim=-2), numpyro.plate("arm", n_arms, dim=-1):
            state = numpyro.sample("state", dist.Bernoulli(good), infer={"enumerate": "parallel"})
            reads = shown * reads_good(arms, 1.0 * state)
            sensor = dist.Bernoulli(reads) if arms.noisy else dist.Delta(reads)
            reward = numpyro.sample("reward", sensor, obs=reading)
        active, passive = step(state, *active_chain(arms)), step(state, arms.p01, arms.p11)
        return jnp.where(pulled, active, passive), reward if reading is None else None

    _, drawn = scan(
        play_round, start(arms) * jnp.ones((episodes, n_arms)), (pulled, shown, readings)
    )
    if rewards is None:
        cube = jnp.where(shown, drawn, jnp.nan).swapaxes(0, 1)
        numpyro.deterministic("rewards", cube.reshape(np.shape(actions)))


def collapsed_bandit(prior: Prior, history: History) -> Arms:
    """The same model with the states summed out: what inference runs on.

    Give it to stock `MCMC`, to any guide, or through `initialize_model` to BlackJAX. Its sites are
    the prior's. Turn on double precision for a log of more than some thousands of pulls an arm.
    """
    arms = for_arms(prior, as_history(history))(history.n_arms)
    if arms.p01.shape != (history.n_arms,):
        raise ValueError(
            f"the prior returned parameters of shape {arms.p01.shape}, not ({history.n_arms},); "
            "if NumPyro is enumerating its discrete sites, use infer or DiscreteHMCGibbs"
        )
    numpyro.factor("_pulls", log_terms(arms, trials_of(history, arms.noisy)).sum())
    return arms


def _by_round(name: str, actions: Any, rewards: Any) -> tuple[Array, Array]:
    """Check the program's input, and put the round axis first."""
    shape = np.shape(actions)
    if len(shape) not in (2, 3):
        raise ValueError(f"{name} must have shape ([episodes,] rounds, arms), not {shape}")
    if rewards is not None and np.shape(rewards) != shape:
        raise ValueError(f"rewards has shape {np.shape(rewards)} but {name} has shape {shape}")
    if not is_traced(actions, rewards):
        actions = as_numbers(name, actions)
        require(name, actions, np.isin(actions, (0, 1)), "0 or 1")
        if rewards is not None:
            rewards = as_numbers("rewards", rewards)
            valid = (actions == 0) | np.isin(rewards, (0, 1))
            require("rewards", rewards, valid, "0 or 1 where an arm is pulled or seen")

    def by_round(cube: Array) -> Array:
        return jnp.asarray(cube).reshape(-1, *shape[-2:]).swapaxes(0, 1)

    pulled = by_round(actions) == 1
    return pulled, None if rewards is None else jnp.where(pulled, by_round(rewards), 0.0)
