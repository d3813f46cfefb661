"""Running a prior's program: checking it, drawing from it and recognising it again."""

import hashlib
import threading
from dataclasses import asdict
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpyro import handlers

from .arms import Arms, apply, as_arms, parameters
from .arrays import Array, float64
from .priors import BUILT_IN, Prior, built_in_name

# NumPyro keeps one stack of effect handlers for all threads.
HANDLERS = threading.RLock()

_EXPECTED = "a prior is a function prior(n_arms) that calls numpyro.sample and returns Arms"


def trace_prior(prior: Prior, n_arms: int, key: Array) -> tuple[Arms, dict[str, Any]]:
    """One draw of the parameters, and the program's sites."""
    with HANDLERS, handlers.block(), handlers.trace() as sites, handlers.seed(rng_seed=key):
        arms = prior(n_arms)
    if not isinstance(arms, Arms):
        raise ValueError(f"it returned {type(arms).__name__}")
    if arms.p01.shape != (n_arms,):
        raise ValueError(f"it returned parameters of shape {arms.p01.shape}, not ({n_arms},)")
    return arms, sites


def _draw(prior: Prior, n_arms: int, n: int, seed: int) -> tuple[Arms, Array]:
    def one(key: Array) -> tuple[Arms, Array]:
        arms, sites = trace_prior(prior, n_arms, key)
        samples = [site for site in sites.values() if site["type"] == "sample"]
        terms = [jnp.sum(site["fn"].log_prob(site["value"])) for site in samples]
        return arms, sum(terms, jnp.zeros(()))

    with float64():
        arms, log_density = jax.vmap(one)(jax.random.split(jax.random.key(seed), n))
        return as_arms("its result", apply(np.asarray, arms)), np.asarray(log_density)


def draw_prior(prior: Prior, n_arms: int, n: int, rng: np.random.Generator) -> Arms:
    """`n` systems from the prior's sample statements."""
    return _draw(prior, n_arms, n, int(rng.integers(2**63)))[0]


def site_structure(prior: Prior, n_arms: int) -> dict[str, dict[str, Any]]:
    """For each sample statement, whether it is `observed` and `discrete`. Compiles nothing."""
    found = {}

    def look() -> None:
        for name, site in trace_prior(prior, n_arms, jax.random.key(0))[1].items():
            if site["type"] == "sample":
                observed = site["is_observed"]
                discrete = not observed and site["fn"].support.is_discrete
                found[name] = {"observed": observed, "discrete": discrete}

    with float64():
        jax.eval_shape(look)
    return found


def require_generative(prior: Prior, n_arms: int, purpose: str) -> None:
    """Refuse a prior that running forward would misrepresent."""
    if built_in_name(prior):
        return
    for name, site in site_structure(prior, n_arms).items():
        if site["observed"]:
            raise ValueError(
                f"{purpose} draws from the prior, which ignores its factor or observed site "
                f"{name!r}; write the prior with plain numpyro.sample statements"
            )


def describe_prior(prior: Any, n_arms: int) -> dict[str, Any]:
    """Check a prior, and describe it in plain data that differ whenever the prior does.

    A user's function may read variables that change between calls, so it is recognised by a digest
    of seeded draws and their densities, and not by its identity.
    """
    if kind := built_in_name(prior):
        return {"kind": kind, **asdict(prior)}
    if any(prior is kind for kind in BUILT_IN.values()):
        raise ValueError(f"prior must be an instance: write {prior.__name__}()")
    if not callable(prior):
        raise ValueError(f"prior is {prior!r}, but {_EXPECTED}")
    name = getattr(prior, "__name__", type(prior).__name__)
    try:
        arms, log_density = _draw(prior, n_arms, n=max(4, min(256, 2**18 // n_arms)), seed=0)
    except Exception as error:
        raise ValueError(
            f"the prior {name} failed for {n_arms} arms: {error}; {_EXPECTED} "
            "with one probability per arm"
        ) from error
    digest = hashlib.sha256(repr(list(parameters(arms))).encode())
    for values in (*parameters(arms).values(), log_density):
        digest.update(np.asarray(values, dtype=np.float32).tobytes())
    return {"kind": "function", "name": name, "digest": digest.hexdigest()[:16]}
