"""A chain of NumPyro's NUTS, as pure functions: taking steps, and adapting to them."""

from __future__ import annotations

from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ....base.arrays import Array, PyTree, namespace
from ....base.unstable import HMCState, ParamInfo, dual_averaging, hmc
from ....model.arms import Arms
from ...checks.convergence import Diagnostics, diagnose_chains, short_mixing
from ...checks.mirror_mode import MIRROR_DRAWS, has_mirror
from ..target import Target, nan_unless
from .mode_jump import jump_between_modes

Trace: TypeAlias = dict[str, PyTree]
"""What is recorded of each step, under ArviZ's names."""
Tuning: TypeAlias = tuple[Array, ...]
"""The state of dual averaging. It begins with the latest and the averaged log step size."""

NO_TUNING = 0.0
_NEGLIGIBLE_SD = 1e-12
_UNJUDGED_SHARE = 1 / 8
"""Of a short chain. If the rest passes, this is long enough to forget where it ended."""

start_tuning, _tune = dual_averaging()


class Chain(NamedTuple):
    """A chain's place in the unconstrained space, and its adaptation."""

    position: Float[Array, " dimension"]
    inverse_mass: Float[Array, " dimension"]
    step_size: Array


class Stride(NamedTuple):
    """How to take some steps."""

    n_steps: Array | int
    target_acceptance: Array | float
    """The rate toward which the step size is tuned, or `NO_TUNING`."""
    gain: Array | float = 1.0
    """How hard the tuning pulls."""
    thinning: Array | int = 1


def _described(state: HMCState) -> Trace:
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


def take_steps(
    target: Target,
    chain: Chain,
    tuning: Tuning,
    key: Array,
    stride: Stride,
    n_rows: int,
    tree_depth: int,
    jump_every: int = 1,
) -> tuple[Chain, Tuning, Trace]:
    """Take some steps, and record them in `n_rows` rows.

    Under Beta priors, a jump between modes comes before the first step and every `jump_every`.
    """
    nuts_key, jump_key = jax.random.split(key)
    initialise, nuts_step = hmc(target.energy, algo="NUTS")

    def refreshed(state: HMCState, i: Array) -> HMCState:
        """After any jump, and with the energy and gradient that the next step starts from."""
        position = state.z
        if target.prior.shapes:
            position = jump_between_modes(target, position, jax.random.fold_in(jump_key, i))
        energy, gradient = jax.value_and_grad(target.energy)(position)
        return state._replace(z=position, potential_energy=energy, z_grad=gradient)

    def step(i: Array, carry: tuple[HMCState, Tuning, Trace]) -> tuple[HMCState, Tuning, Trace]:
        state, tuning, trace = carry
        is_due = i % jump_every == 0 if target.prior.shapes else i == 0
        state = nuts_step(jax.lax.cond(is_due, refreshed, lambda state, _: state, state, i))

        row = i // stride.thinning % n_rows
        # A step that is thinned away still reports its divergence.
        entry = _described(state) | {"diverging": state.diverging | trace["diverging"][row]}
        trace = jax.tree.map(lambda rows, value: rows.at[row].set(value), trace, entry)

        tuning = _tune(stride.gain * (stride.target_acceptance - state.accept_prob), tuning)
        is_tuning = stride.target_acceptance > NO_TUNING
        step_size = jnp.where(is_tuning, jnp.exp(tuning[0]), chain.step_size)
        adapt_state = state.adapt_state._replace(step_size=step_size)
        return state._replace(adapt_state=adapt_state), tuning, trace

    state = initialise(
        ParamInfo(chain.position, jnp.zeros(()), chain.position),  # The first step finds the rest.
        num_warmup=0,
        step_size=chain.step_size,
        inverse_mass_matrix=chain.inverse_mass,
        adapt_step_size=False,
        adapt_mass_matrix=False,
        max_tree_depth=tree_depth,
        rng_key=nuts_key,
    )
    trace = jax.tree.map(lambda value: jnp.repeat(value[None], n_rows, 0), _described(state))
    state, tuning, trace = jax.lax.fori_loop(0, stride.n_steps, step, (state, tuning, trace))
    return Chain(state.z, chain.inverse_mass, state.adapt_state.step_size), tuning, trace


def with_fitted_mass(chain: Chain, trace: Trace, rows: Array | bool = True) -> Chain:
    """Fit the diagonal mass matrix to some `rows` of a trace.

    sd(position) / sd(gradient) is a Gaussian's variance even before the chain has covered it, so
    a few steps are enough to find scales that differ by orders of magnitude.
    """
    xp = namespace(trace["position"])
    position_sd = trace["position"].std(axis=0, where=rows)
    gradient_sd = trace["gradient"].std(axis=0, where=rows)
    has_moved = (position_sd > _NEGLIGIBLE_SD) & (gradient_sd > _NEGLIGIBLE_SD)
    is_measured = has_moved & xp.isfinite(gradient_sd)
    ratio = position_sd / xp.where(is_measured, gradient_sd, 1)
    variance = xp.where(is_measured, ratio, chain.inverse_mass)
    # The tightest direction limited the step so far; keep the step along it the same.
    step_size = xp.minimum(chain.step_size * xp.sqrt(chain.inverse_mass / variance).max(), 1)
    return Chain(chain.position, variance, step_size)


def draws_of_short_chains(
    target: Target, trace: Trace, n_draws: int, weighs_modes: bool
) -> tuple[Arms, Diagnostics]:
    """For a refit: evenly spaced draws that begin with the last, from a trace by (chain, draw).

    A refit that fails its diagnostics is made again, which would select among the last draws: a
    chain that ends in a minor mode fails more often. So mixing is judged without the last steps.
    """
    chains, length = trace["lp"].shape
    arms = jax.vmap(jax.vmap(target.prior.density))(trace["position"]).arms
    n_judged = length - int(_UNJUDGED_SHARE * length)
    diagnostics = diagnose_chains(arms[:, :n_judged], trace["diverging"], short_mixing)

    def thinned(n: int) -> Arms:
        at = np.divmod(np.linspace(chains * length - 1, 0, n).astype(int), length)
        return nan_unless(jnp.isfinite(trace["lp"][at])[:, None], arms[at])

    if not weighs_modes:
        two_modes = has_mirror(thinned(MIRROR_DRAWS), target.log_likelihood)
        diagnostics = diagnostics._replace(two_modes=two_modes)
    return thinned(n_draws), diagnostics
