"""Every part of JAX and NumPyro that we use and that they do not promise to keep.

If an upgrade breaks one, `tests/base/test_unstable.py` names it.
"""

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
    "decompress_executable",
    "define_prng_impl",
    "dual_averaging",
    "hmc",
    "jaxpr_as_fun",
]
