"""What a first study spends on compiling, beside the last release; and with stored code.

python benchmarks/first_run.py [TURNS]

A first study's overhead is its time less that of a second one in the same process.
"""

import sys
import tempfile
from pathlib import Path

from harness import ROOT, best_of_turns, checkout, finish, target

STUDY = """
import sys, time, warnings, jax, numpyro, numpyro.distributions as dist, tsrmab_ppl as tp
warnings.simplefilter("ignore")
kind, method, *cache = sys.argv[1:]
if cache:
    jax.config.update("jax_compilation_cache_dir", cache[0])
def own(n_arms):
    with numpyro.plate("arm", n_arms):
        return tp.Arms(*(numpyro.sample(name, dist.Beta(1, 1)) for name in ("p01", "p11")))
study, prior = tp.regret_study, own if kind == "own" else tp.BetaPrior()
def seconds():
    start = time.perf_counter()
    study(prior, 8, 3, 50, 3, method=method, runs=256)
    return time.perf_counter() - start
print(seconds() - seconds())
"""
TURNS = int(sys.argv[1]) if len(sys.argv) > 1 else 2

with tempfile.TemporaryDirectory() as temporary:
    release = checkout("2cbcf8f", Path(temporary))
    for case in (("beta", "quadrature"), ("beta", "nuts"), ("own", "nuts")):
        then, now = best_of_turns(TURNS, [release, ROOT], STUDY, *case)
        target(f"{' prior, '.join(case)}: {now:.1f} s over {then:.1f} s", now / then, most=1)
        (stored,) = best_of_turns(2, [ROOT], STUDY, *case, Path(temporary) / "compiled")
        target(f"the same in a new process with stored code: {stored:.1f} s", stored / now, most=1)
finish()
