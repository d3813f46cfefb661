"""A chain of NumPyro's NUTS, as pure functions: taking steps, and adapting to them."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.infer.hmc import hmc
from numpyro.infer.hmc_util import dual_averaging
from numpyro.infer.util import ParamInfo

from ..model.arrays import Array, namespace
from .modes import jump
from .target import Target

start_tuning, _tune = dual_averaging()


class Chain(NamedTuple):
    """A chain's place in the unconstrained space, and its adaptation."""

    position: Array
    inverse_mass: Array
    step_size: Array


class Stride(NamedTuple):
    """How to take some steps."""

    steps: Array
    acceptance: Array
    """The rate toward which the step size is tuned; 0 leaves it alone."""
    gain: Array = 1.0
    """How hard the tuning pulls."""
    thinning: Array = 1


def _describe(state: Any) -> dict[str, Array]:
    return {
        "position": state.z,
        "gradient": state.z_grad,
        "diverging": state.diverging,
        "energy": state.energy,
        "lp": -state.potential_energy,
        "n_steps": state.num_steps,
        "acceptance_rate": state.accept_prob,
        "step_size": state.adapt_state.step_size,
    }


def walk(
    target: Target, chain: Chain, tuning: Any, key: Array, stride: Stride, rows: int, depth: int
) -> tuple[Chain, Any, dict[str, Array]]:
    """Take some steps, and record them in `rows` rows. Under Beta priors, also try mode jumps."""

    def step(i: Array, carry: tuple[Any, ...]) -> tuple[Any, ...]:
        state, tuning, record = carry
        position, row = state.z, i // stride.thinning % rows
        if target.model.shapes:
            position = jump(target, position, jax.random.fold_in(jump_key, i))
        value, gradient = jax.value_and_grad(target.energy)(position)
        state = sample(state._replace(z=position, potential_energy=value, z_grad=gradient))
        found = _describe(state) | {"diverging": state.diverging | record["diverging"][row]}
        record = jax.tree.map(lambda old, new: old.at[row].set(new), record, found)
        tuning = _tune(stride.gain * (stride.acceptance - state.accept_prob), tuning)
        step_size = jnp.where(stride.acceptance > 0, jnp.exp(tuning[0]), chain.step_size)
        adapt_state = state.adapt_state._replace(step_size=step_size)
        return state._replace(adapt_state=adapt_state), tuning, record

    nuts_key, jump_key = jax.random.split(key)
    initialise, sample = hmc(target.energy, algo="NUTS")
    state = initialise(
        ParamInfo(chain.position, jnp.zeros(()), chain.position),
        num_warmup=0,
        step_size=chain.step_size,
        inverse_mass_matrix=chain.inverse_mass,
        adapt_step_size=False,
        adapt_mass_matrix=False,
        max_tree_depth=depth,
        rng_key=nuts_key,
    )
    record = jax.tree.map(lambda row: jnp.repeat(row[None], rows, 0), _describe(state))
    state, tuning, record = jax.lax.fori_loop(0, stride.steps, step, (state, tuning, record))
    return Chain(state.z, chain.inverse_mass, state.adapt_state.step_size), tuning, record


def rescaled(chain: Chain, record: dict[str, Array], rows: Array = np.True_) -> Chain:
    """Fit the mass matrix to some `rows` of a record.

    sd(position) / sd(gradient) is a Gaussian's variance even before the chain has covered it, so
    a few steps are enough to find scales that differ by orders of magnitude.
    """
    xp = namespace(record["position"])
    spread, pull = (record[name].std(axis=0, where=rows) for name in ("position", "gradient"))
    moved = (spread > 1e-12) & (pull > 1e-12) & xp.isfinite(pull)
    variance = xp.where(moved, spread / xp.where(moved, pull, 1), chain.inverse_mass)
    # The tightest direction limited the step so far; keep the step along it the same.
    step_size = xp.minimum(chain.step_size * xp.sqrt(chain.inverse_mass / variance).max(), 1)
    return Chain(chain.position, variance, step_size)
