"""The information that the arms hold on a trend, once their own traits are integrated out.

An arm's readings are Bernoulli trials with predicted probabilities p. Their Fisher information on
its traits x and the trend d is F = sum over readings of grad p grad p' / (p (1 - p)), which is
taken at the arm's posterior mean. With the population's precision Q and C = (F_xx + Q)^-1,
integrating x out leaves the information

    on the mean and the trend:  Q C F_xd,       on the trend:  F_dd - F_dx C F_xd.
"""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ....base.arrays import Array, blocks, pad
from ....model.belief import reads_good
from ....model.chains import NO_READING
from ....model.drift import Panel, filter_panel
from ....priors.hierarchical import arms_from_traits

_LEAST_VARIANCE = 1e-6
"""Of a reading. Single precision resolves no less."""


class TrendInformation(NamedTuple):
    """A trend acts partly as a shift of the traits' means. Only the rest tells of it alone."""

    as_shift: Float[np.ndarray, "trait round"]
    residual: Float[np.ndarray, "round round"]


def trend_information(
    traits: tuple[str, ...],
    panels: list[Panel],
    x: Float[np.ndarray, "arm trait"],
    trend: Float[np.ndarray, " round"],
    covariance: Float[np.ndarray, "trait trait"],
) -> TrendInformation:
    """For the arms of some padded `panels`, whose traits are `x`."""
    n_padded_rounds, width = panels[0].reading.shape
    padded_trend = pad(trend, n_padded_rounds).astype(np.float32)
    parts = [
        _fisher_information(traits, panel, pad(x[arms], width).astype(np.float32), padded_trend)
        for panel, arms in zip(panels, blocks(len(x), width), strict=True)
    ]
    f_xx, f_xd, f_dd = (np.concatenate(column, dtype=float) for column in zip(*parts, strict=True))
    precision = np.linalg.inv(covariance)
    posterior_covariance = np.linalg.inv(f_xx + precision)
    explained = posterior_covariance @ f_xd
    on_means = (precision @ posterior_covariance @ f_xx).sum(axis=0)
    on_both = precision @ explained.sum(axis=0)
    on_trend = f_dd.sum(axis=0) - np.tensordot(f_xd, explained, ((0, 1), (0, 1)))
    as_shift = np.linalg.lstsq(on_means, on_both, rcond=1e-6)[0]
    residual = on_trend - on_both.T @ as_shift
    return TrendInformation(as_shift[:, : len(trend)], residual[: len(trend), : len(trend)])


@partial(jax.jit, static_argnums=0)
def _fisher_information(
    traits: tuple[str, ...], panel: Panel, x: Float[Array, "arm trait"], trend: Array
) -> tuple[Array, Array, Array]:
    """F_xx and F_xd by arm, and the sum of F_dd."""

    def predicted(common_change: Array, trend: Array) -> Float[Array, "round arm"]:
        arms = arms_from_traits(traits, (x + common_change).T)
        return reads_good(arms, filter_panel(arms, trend, panel).predicted)

    no_change = jnp.zeros(len(traits), x.dtype)
    p = predicted(no_change, trend)
    by_trait, by_round = jax.jacfwd(predicted, (0, 1))(no_change, trend)
    teaches = (panel.reading != NO_READING) & ~panel.is_given
    root_weight = (teaches / jnp.sqrt(jnp.maximum(p * (1 - p), _LEAST_VARIANCE)))[..., None]
    by_trait, by_round = root_weight * by_trait, root_weight * by_round
    return (
        jnp.einsum("tki,tkj->kij", by_trait, by_trait),
        jnp.einsum("tki,tks->kis", by_trait, by_round),
        jnp.einsum("tkr,tks->rs", by_round, by_round)[None],
    )
