"""The functions with which the checkpoint folders in fixtures/ were written."""

import jax.numpy as jnp
import numpy as np

import tsrmab_ppl as tp


def threshold(cut):
    def policy(arms, belief):
        return jnp.where(belief > cut, belief, 0.0)

    return policy


def prior_only(history, n, seed):
    return tp.Arms(*np.random.default_rng(seed).random((2, n, history.n_arms)))


STUDY = {"n_arms": 3, "budget": 1, "episode_length": 6, "episodes": 3}
FOLDERS = {
    "grid": lambda n=130, **more: tp.regret_study(tp.GridPrior(), **STUDY, runs=n, **more),
    "beta": lambda n=2, **more: tp.regret_study(
        tp.BetaPrior(), **STUDY, method="quadrature", runs=n, **more
    ),
    "policy": lambda n=4, **more: tp.regret_study(
        tp.GridPrior(), **STUDY, policy=threshold(0.5), runs=n, **more
    ),
    "method": lambda n=10, **more: (
        tp.calibrate(tp.BetaPrior(), **STUDY, method=prior_only, simulations=n, **more).data
    ),
}
