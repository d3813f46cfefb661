"""NumPyro's NUTS, with a whole chain in one compiled function, so that a refit compiles nothing."""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.infer import NUTS

from ..base.arrays import Array, float64, stacked
from ..base.checks import check_cells
from ..base.fingerprints import Frozen
from ..base.progress import Progress, StepCounter, silent
from ..base.threads import in_threads
from ..base.unstable import HMCState
from ..inference.checks.convergence import Diagnostics, blank_diagnostics, mixing
from ..inference.fit import FitError
from ..inference.methods.any_numpyro.shared import sample_statistics
from ..inference.methods.interface import ChainLength
from ..inference.methods.random_keys import keys_from
from .arms import Transitions, as_transitions
from .priors import FixedPrior
from .program import Moves, moves_log_likelihood

_TARGET_ACCEPTANCE = 0.9
_LEAST_SPREAD = 1e-12
"""A probability whose draws vary by less is a constant of the prior."""


class Draws(NamedTuple):
    """By (chain, draw, ...)."""

    transitions: Transitions
    sites: dict[str, Array]
    statistics: dict[str, Array]

    @property
    def flat(self) -> Transitions:
        return self.transitions.reshape(-1, *self.transitions.shape[2:])

    def diagnostics(self) -> Diagnostics:
        """By arm, of its worst probability. Those that the prior fixes are left out."""
        chains, draws, n_arms = self.transitions.shape[:3]
        by_entry = self.transitions.reshape(chains, draws, -1)
        r_hat, ess = mixing(by_entry)
        is_fixed = np.ptp(by_entry, axis=(0, 1)) < _LEAST_SPREAD
        is_stuck = is_fixed.all()
        r_hat = np.where(is_fixed, np.inf if is_stuck else 1, r_hat)
        ess = np.where(is_fixed, chains * draws, ess)
        divergences = np.zeros(n_arms, dtype=int)
        divergences[0] = self.statistics["diverging"].sum()  # They belong to no one arm.
        return blank_diagnostics(n_arms)._replace(
            divergences=divergences,
            r_hat=r_hat.reshape(n_arms, -1).max(axis=1),
            ess=ess.reshape(n_arms, -1).min(axis=1),
        )


def run_nuts(
    prior: FixedPrior,
    moves: Moves,
    length: ChainLength,
    rng: np.random.Generator,
    progress: Progress = silent,
) -> Draws:
    check_cells("the draws", length.chains * length.draws, moves.counts.size)
    finished = StepCounter(progress, length.chains)
    density = prior.density

    def run(seed: int) -> Draws:
        own = np.random.default_rng(seed)
        start = own.uniform(-1, 1, prior.dimension)
        with float64():
            chain = _chain(density, length.draws, length.warmup, moves, start, own.random())
            chain = jax.device_get(chain)
        finished.add()
        return chain

    draws = stacked(in_threads(run, rng.integers(2**63, size=length.chains)))
    if not np.isfinite(draws.statistics["lp"]).all():
        raise FitError(
            "NUTS found no finite density; check that the prior allows these transitions"
        )
    return draws._replace(transitions=as_transitions("the prior's result", draws.transitions))


def energy_at(density: Frozen, moves: Moves, position: Array) -> Array:
    """Minus the log density of `collapsed_bandit`, in the unconstrained space."""
    point = density(position)
    return -point.log_density - moves_log_likelihood(point.transitions, moves).sum()


@partial(jax.jit, static_argnums=(0, 1, 2))
def _chain(
    density: Frozen, draws: int, warmup: int, moves: Moves, start: Array, seed: float
) -> Draws:
    kernel = NUTS(
        potential_fn=partial(energy_at, density, moves), target_accept_prob=_TARGET_ACCEPTANCE
    )

    def next_draw(state: HMCState, n_steps: Array) -> tuple[HMCState, Draws]:
        state = jax.lax.fori_loop(0, n_steps, lambda _, x: kernel.sample(x, (), {}), state)
        point = density(state.z)
        statistics = sample_statistics(state._asdict()) | {"lp": -state.potential_energy}
        return state, Draws(point.transitions, point.sites, statistics)

    first = kernel.init(keys_from(jnp.asarray(seed)), warmup, start)
    steps_to_draw = np.ones(draws, dtype=int)
    steps_to_draw[0] += warmup
    _, chain = jax.lax.scan(next_draw, first, steps_to_draw)
    return chain
