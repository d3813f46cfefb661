"""Residuals of the readings, under arms that may differ in any way but do not change.

A check of the start or of drift should not blame either for a prior that merely fits badly. So the
arms' distribution is estimated freely here: the nonparametric maximum likelihood estimate, by EM on
a set of points that is refined a few times. A residual is a reading less the posterior mean of its
predicted probability. Summed over readings with any fixed weights, residuals have mean 0.
"""

from __future__ import annotations

import jax
import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import sparse

from ...model.history import History, is_given
from ...model.memory import NO_BLIND_PULL, Memory, belief_from, memory_before_readings
from ...priors.hierarchical import arms_from_traits

_POINTS = 400
_FIRST_SPREAD = 2.0
_JITTERS = (0.7, 0.35, 0.15)
"""Standard deviations on the logit scale: of the first points, and of each refinement."""
_EM_STEPS = 25
_MOST_MEMORIES = 300
_MOST_BLIND_PULLS = 3
_LARGEST_LOGIT = 6


def residuals_of(history: History, names: tuple[str, ...]) -> Float[np.ndarray, " reading"]:
    """For arms with these parameters. NaN for a given reading, and for one after a rare memory."""
    readings = history.readings
    is_used, memories, memory_number = _common_memories(history, "active_p01" in names)
    arm, reading = readings.arm[is_used], readings.reward[is_used]
    shape = history.n_arms, len(memories.last)
    n_good = sparse.csr_array((reading, (arm, memory_number)), shape)
    n_bad = sparse.csr_array((1 - reading, (arm, memory_number)), shape)
    memories = jax.tree.map(lambda values: values[..., None], memories)

    rng = np.random.default_rng(0)
    logits = rng.normal(0, _FIRST_SPREAD, (len(names), _POINTS))
    for jitter in (*_JITTERS, None):
        points = arms_from_traits(names, logits.clip(-_LARGEST_LOGIT, _LARGEST_LOGIT))
        p_good = belief_from(points, memories)
        posterior = _posterior_by_em(n_good @ np.log(p_good) + n_bad @ np.log1p(-p_good))
        if jitter:
            parents = rng.choice(_POINTS, _POINTS, p=posterior.mean(axis=0))
            logits = rng.normal(logits[:, parents], jitter)

    residuals = np.full(len(is_used), np.nan)
    residuals[is_used] = reading - (posterior @ p_good.T)[arm, memory_number]
    return residuals


def _common_memories(
    history: History, pulls_matter: bool
) -> tuple[Bool[np.ndarray, " reading"], Memory, Int[np.ndarray, " used"]]:
    """Which readings are used, the distinct memories before them, and which of those each has."""
    memory = memory_before_readings(history)
    if not pulls_matter:
        memory = memory.ignoring_pulls()
    is_used = ~is_given(history)
    if memory.blind is not None:
        is_used &= (memory.blind[_MOST_BLIND_PULLS:] == NO_BLIND_PULL).all(axis=0)
        actions = None if memory.actions is None else memory.actions[: 1 + _MOST_BLIND_PULLS]
        memory = memory._replace(blind=memory.blind[:_MOST_BLIND_PULLS], actions=actions)

    number = np.zeros(len(is_used), dtype=int)
    for values in np.vstack(jax.tree.leaves(memory)) + 1:
        number = np.unique(number * (values.max() + 1) + values, return_inverse=True)[1]
    commonest = np.argsort(-np.bincount(number, is_used), kind="stable")[:_MOST_MEMORIES]
    is_used &= np.isin(number, commonest)
    _, example, number = np.unique(number[is_used], return_index=True, return_inverse=True)
    return is_used, memory.take(np.flatnonzero(is_used)[example]), number


def _posterior_by_em(log_likelihood: Float[np.ndarray, "arm point"]) -> np.ndarray:
    """Each arm's posterior, under the mixture weights that EM reaches from equal ones."""
    relative = log_likelihood - log_likelihood.max(axis=1, keepdims=True)
    likelihood = np.exp(relative.clip(-200))  # Smaller ones would be slow subnormals.
    weights = np.ones(_POINTS)
    for _ in range(_EM_STEPS):
        weights = np.maximum(weights * (1 / (likelihood @ weights) @ likelihood), 1e-50)
    joint = likelihood * weights
    return joint / joint.sum(axis=1, keepdims=True)
