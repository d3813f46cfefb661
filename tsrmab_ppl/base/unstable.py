"""Every part of JAX and NumPyro that we use and that they do not promise to keep.

If an upgrade breaks one, `tests/base/test_unstable.py` names it.
"""

from collections.abc import Callable
from functools import cache, wraps
from typing import Any

import jax
from jax._src.compilation_cache import decompress_executable
from jax.core import Tracer
from jax.extend.core import ClosedJaxpr, Jaxpr, jaxpr_as_fun
from jax.extend.core import Literal as JaxprLiteral
from jax.extend.random import define_prng_impl
from numpyro.infer.hmc import HMCState, hmc
from numpyro.infer.hmc_util import dual_averaging
from numpyro.infer.util import ParamInfo

__all__ = [
    "ClosedJaxpr",
    "HMCState",
    "Jaxpr",
    "JaxprLiteral",
    "ParamInfo",
    "Tracer",
    "compiled",
    "decompress_executable",
    "define_prng_impl",
    "dual_averaging",
    "hmc",
    "jaxpr_as_fun",
]


_WITHOUT_LIBRARY_SUMS = {"xla_cpu_experimental_ynn_fusion_type": ""}
"""XLA hands large sums to a library that is several times slower on our short axes, such as of
three states, than its own loops are."""


@cache
def compiler_options() -> dict[str, str] | None:
    """None if this version of XLA does not know them."""
    try:
        jax.jit(lambda: 0, compiler_options=_WITHOUT_LIBRARY_SUMS).lower().compile()
    except jax.errors.JaxRuntimeError:
        return None
    return _WITHOUT_LIBRARY_SUMS


def compiled(*static_argnums: int) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """`jax.jit` with those options, for a function that no compiled code calls."""

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        @cache
        def jitted() -> Callable[..., Any]:
            options = compiler_options()
            return jax.jit(function, static_argnums=static_argnums, compiler_options=options)

        return wraps(function)(lambda *arguments: jitted()(*arguments))

    return decorate
