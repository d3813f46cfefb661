"""What we need of the unstable parts of JAX and NumPyro. A failure here names what has changed."""

import ast
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import tsrmab_ppl as tp
from tsrmab_ppl.base import unstable

UNSTABLE = ("jax.extend", "jax.core", "jax._src", "numpyro.infer.hmc")
UNSTABLE_NAMES = {"ParamInfo"}


def test_they_are_imported_in_one_module():
    for path in Path(tp.__file__).parent.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if path.name != "unstable.py" and isinstance(node, ast.ImportFrom) and not node.level:
                assert not node.module.startswith(UNSTABLE), path
                assert not UNSTABLE_NAMES & {alias.name for alias in node.names}, path
            if isinstance(node, ast.Attribute):
                assert not ast.unparse(node).startswith(UNSTABLE), path


def test_tracer_is_the_type_of_a_traced_value():
    seen = []
    jax.make_jaxpr(seen.append)(1.0)
    assert isinstance(seen[0], unstable.Tracer) and not isinstance(jnp.ones(1), unstable.Tracer)


def test_a_closed_jaxpr_shows_its_constants_and_runs_on_others():
    table = np.arange(3.0)
    program = jax.make_jaxpr(lambda x: x * table + 2.0)(np.ones(3))
    assert isinstance(program.jaxpr, unstable.Jaxpr)
    operands = [operand for equation in program.eqns for operand in equation.invars]
    assert 2 in [
        x.val for x in operands if isinstance(x, unstable.JaxprLiteral) and not x.aval.shape
    ]
    assert np.array_equal(program.consts, [table])
    changed = unstable.ClosedJaxpr(program.jaxpr, [-jnp.asarray(table)])
    assert unstable.jaxpr_as_fun(changed)(jnp.ones(3))[0].tolist() == [2, 1, 0]


def test_define_prng_impl_gives_keys_that_use_our_bits():
    generator = unstable.define_prng_impl(
        key_shape=(1,),
        seed=lambda seed: jnp.uint32(seed)[None],
        split=lambda key, shape: jnp.broadcast_to(key, (*shape, 1)),
        random_bits=lambda key, width, shape: jnp.full(shape, key[0]),
        fold_in=lambda key, data: key + data,
    )
    key = jax.random.wrap_key_data(jnp.uint32([5]), impl=generator)
    assert jax.random.bits(jax.random.fold_in(key, 2), dtype="uint32") == 7


def test_dual_averaging_holds_the_log_step_size_first_and_its_average_second():
    start, update = unstable.dual_averaging()
    state = update(0.5, start(1.0))  # Too few proposals were accepted.
    assert state[0] < 1 and state[1] == pytest.approx(state[0])


def test_hmc_starts_from_param_info_and_has_the_fields_that_we_set():
    initialise, _ = unstable.hmc(lambda x: (x**2).sum() / 2, algo="NUTS")
    start = unstable.ParamInfo(jnp.ones(2), jnp.array(7.0), jnp.ones(2))
    options = {"adapt_step_size": False, "adapt_mass_matrix": False, "rng_key": jax.random.key(0)}
    state = initialise(start, num_warmup=0, step_size=0.25, **options)
    assert isinstance(state, unstable.HMCState)
    assert {"z", "z_grad", "diverging", "energy", "num_steps", "accept_prob"} <= set(state._fields)
    assert (state.potential_energy, state.adapt_state.step_size) == (7, 0.25)


def test_decompress_executable_refuses_what_is_not_a_stored_program():
    with pytest.raises(Exception, match=r"(?i)decompress|zstd|frame"):
        unstable.decompress_executable(b"half of a file")


def test_the_compiler_still_knows_our_options():
    assert unstable.compiler_options(), "fits of many arms with hidden states may now be slow"
    assert unstable.compiled(0)(lambda n, x: x[:n].sum())(2, np.ones(3)) == 2
