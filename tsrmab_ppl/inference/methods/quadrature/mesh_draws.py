"""Draws from the quadrature's own boxes, which need no compilation.

A box is drawn by its mass. Within it the density is the polynomial through its nodes, which the
quadrature has found accurate. That is drawn one axis at a time, as a step function on fine cells.
"""

from __future__ import annotations

import numpy as np
from numpy.polynomial import legendre

from ....base.arrays import draw_columns, normalised
from ....model.arms import Arms, unchecked
from .cubature import ORDER, TO_LEGENDRE_SERIES, Mesh, probability_at

_CELLS = 48
"""A box is a few standard deviations wide, so the steps add about a thousandth to a variance."""
_CELL_CENTRES = (2 * np.arange(_CELLS) + 1) / _CELLS - 1
_NODES_TO_CELLS = legendre.legvander(_CELL_CENTRES, ORDER - 1) @ TO_LEGENDRE_SERIES


def draw_from_mesh(mesh: Mesh, n_draws: int, rng: np.random.Generator) -> Arms:
    """Independent draws, shaped (draw, arm)."""
    by_arm = np.argsort(mesh.boxes.arm, kind="stable")
    arm = mesh.boxes.arm[by_arm]
    n_arms = arm[-1] + 1
    place = np.arange(len(arm)) - np.searchsorted(arm, arm)
    shares = np.zeros((n_arms, place.max() + 1))
    shares[arm, place] = mesh.share[by_arm]
    drawn = draw_columns(shares, np.arange(n_arms)[:, None], rng.random((n_arms, n_draws)))
    first_box = np.searchsorted(arm, np.arange(n_arms))
    used, box = np.unique(by_arm[first_box[:, None] + drawn].ravel(), return_inverse=True)

    boxes = mesh.boxes.take(used)
    log_density, _ = mesh.density.at_nodes(boxes)
    at_nodes = normalised(log_density).reshape(-1, ORDER, ORDER)
    by_first_cell = _NODES_TO_CELLS @ at_nodes  # (box, cell of p01, node of p11)
    marginal = np.clip(by_first_cell @ _NODES_TO_CELLS.sum(axis=0), 0, None)
    first_cell = draw_columns(
        marginal / marginal.sum(axis=1, keepdims=True), box, rng.random(len(box))
    )

    rows, row = np.unique(box * _CELLS + first_cell, return_inverse=True)
    conditional = np.clip(by_first_cell.reshape(-1, ORDER)[rows] @ _NODES_TO_CELLS.T, 0, None)
    conditional /= conditional.sum(axis=1, keepdims=True)
    second_cell = draw_columns(conditional, row, rng.random(len(box)))

    within = (np.stack([first_cell, second_cell], axis=1) + rng.random((len(box), 2))) / _CELLS
    z = mesh.density.coordinates(boxes.take(box), within[..., None])
    p01, p11 = probability_at(z[..., 0]).reshape(n_arms, n_draws, 2).T
    return unchecked(p01=p01, p11=p11)
