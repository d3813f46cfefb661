"""The learners and studies that each release saved into `fixtures/`, and how it played on.

Run with a release's package first on the path, this writes that release's folder:

    PYTHONPATH=CHECKOUT_OF_THE_RELEASE python tests/released.py 2cbcf8f

It never replaces a file. Only a release's own commit may write its folder. The folders were written
on Python 3.12, so under 3.11, which has an older JAX, they also test a change of dependencies.
"""

import json
import sys
import warnings
from collections.abc import Callable
from pathlib import Path
from types import FunctionType
from typing import NamedTuple

import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
from numpyro.infer import BarkerMH
from numpyro.infer.autoguide import AutoNormal
from own_functions import STUDY, prior_only, threshold

import tsrmab_ppl as tp
from tsrmab_ppl import tabular

FIXTURES = Path(__file__).parent / "fixtures"
ROUNDS_BEFORE_SAVING = 13
ROUNDS_AFTER_SAVING = 20


def own_beta(n_arms):
    with numpyro.plate("arm", n_arms):
        p01 = numpyro.sample("p01", dist.Beta(1, 2))
        p11 = numpyro.sample("p11", dist.Beta(2, 1))
    return tp.Arms(p01, p11)


def own_finite(n_arms):
    with numpyro.plate("arm", n_arms):
        level = numpyro.sample("level", dist.Binomial(3, 0.5))
    return tp.Arms(0.1 + 0.2 * level, 0.3 + 0.2 * level)


def own_rows(n_arms):
    with numpyro.plate("arm", n_arms):
        return numpyro.sample("rows", dist.Dirichlet(np.full((2, 3, 3), 2.0)).to_event(2))


def lowest_state_first(arms, states):
    return -1.0 * states


def with_ages(n_arms, unknown=0):
    age = 20.0 + 7 * np.arange(n_arms) % 31
    age[:unknown] = np.nan
    return tp.HierarchicalPrior(covariates=pd.DataFrame({"age": age}))


class Case(NamedTuple):
    learner: str
    prior: Callable
    """Builds the prior. The first release has only some of them."""
    options: dict = {}  # noqa: RUF012
    n_arms: int = 4
    episode_length: int | None = 10
    exact: bool = False
    """Whether its later choices follow from NumPy's random numbers alone."""
    saved_after: int = ROUNDS_BEFORE_SAVING
    mid_round: bool = False
    """Whether it was saved between `select` and `observe`."""
    blind_round: int | None = None
    """A round in which the pulls gave no reading."""
    absences: bool = False
    entry: str = "stationary"

    def own_functions(self):
        """What `load` must be given again."""
        arguments = {"prior": self.prior(), **self.options}
        return {name: x for name, x in arguments.items() if isinstance(x, FunctionType | type)}

    @property
    def is_tabular(self):
        return self.learner == TABULAR

    @property
    def cls(self):
        return tabular.ThompsonSampler if self.is_tabular else getattr(tp, self.learner)

    def build(self):
        options = dict(self.options)
        if self.entry == "given":
            options["history"] = tp.History(np.empty((0, 0, self.n_arms)), entry="given")
        system = tabular_rewards(self.n_arms) if self.is_tabular else self.n_arms
        return self.cls(self.prior(), system, 2, self.episode_length, seed=1, **options)


def tabular_rewards(n_arms):
    return np.broadcast_to([0, 0.5, 1], (n_arms, 2, 3))


THOMPSON, UCB, TABULAR = "ThompsonSampler", "BayesUCB", "tabular"
QUADRATURE, ALL_SEEN = {"method": "quadrature"}, {"earn": "all", "see": "all"}
_BOTH_RELEASES = {
    "grid_unplayed": Case(THOMPSON, tp.GridPrior, exact=True, saved_after=0),
    "grid_mid_round": Case(THOMPSON, tp.GridPrior, exact=True, mid_round=True),
    "grid_optimal": Case(THOMPSON, tp.GridPrior, {"policy": "optimal"}, exact=True),
    "grid_resampling": Case(THOMPSON, tp.GridPrior, {"resample_every": 4}, 4, None, True),
    "grid_own_policy": Case(THOMPSON, tp.GridPrior, {"policy": threshold(0.5)}, exact=True),
    "grid_every_parameter": Case(
        THOMPSON, lambda: tp.GridPrior([0.3, 0.8], [1, 2], True, True), exact=True
    ),
    "grid_ucb": Case(UCB, tp.GridPrior, {"refit_every": 7}, 4, None, True),
    "quadrature": Case(THOMPSON, tp.BetaPrior, QUADRATURE, 4, None),
    "quadrature_ucb": Case(UCB, tp.BetaPrior, QUADRATURE),
    "quadrature_ucb_unplayed": Case(UCB, tp.BetaPrior, QUADRATURE, saved_after=0),
    "nuts": Case(THOMPSON, tp.BetaPrior, mid_round=True),
    "nuts_ucb": Case(UCB, tp.BetaPrior),
    "nuts_own_prior": Case(THOMPSON, lambda: own_beta),
    "nuts_hierarchical": Case(THOMPSON, tp.HierarchicalPrior),
    "laplace_ucb": Case(UCB, tp.BetaPrior, {"method": "laplace"}),
    "svi": Case(THOMPSON, tp.BetaPrior, {"method": "svi"}),
}
_SECOND_RELEASE = {
    "finite": Case(
        THOMPSON, lambda: tp.FinitePrior(tp.Arms([0.2, 0.5], [0.8, 0.6]), [2, 1]), exact=True
    ),
    "finite_own_prior_ucb": Case(UCB, lambda: own_finite, exact=True),
    "errors_grid": Case(THOMPSON, lambda: tp.GridPrior([0.2, 0.8], noisy=True), exact=True),
    "errors_grid_ucb": Case(UCB, lambda: tp.GridPrior([0.2, 0.8], noisy=True), exact=True),
    "errors_nuts": Case(THOMPSON, lambda: tp.BetaPrior(noisy=True)),
    "persistent": Case(THOMPSON, lambda: tp.PersistentPrior(), {}, 4, None, True),
    "persistent_ucb": Case(UCB, lambda: tp.PersistentPrior(), {}, 4, None, True),
    "limits": Case(
        THOMPSON,
        tp.GridPrior,
        {"cooldown": 1, "max_wait": 4, "arm_names": list("abcdef")},
        n_arms=6,
        exact=True,
        mid_round=True,
        absences=True,
    ),
    "all_seen_grid_ucb": Case(
        UCB, lambda: tp.GridPrior([0.2, 0.8], None, True), ALL_SEEN, exact=True, mid_round=True
    ),
    "all_seen_quadrature": Case(THOMPSON, lambda: tp.BetaPrior(action_dependent=True), ALL_SEEN),
    "blind_pull": Case(
        THOMPSON, lambda: tp.GridPrior([0.2, 0.8], None, True), exact=True, blind_round=11
    ),
    "own_method": Case(THOMPSON, tp.BetaPrior, {"method": prior_only}, exact=True),
    "pooled": Case(THOMPSON, lambda: with_ages(100), {"method": "pooled"}, 100),
    "nuts_covariates_unknown": Case(THOMPSON, lambda: with_ages(10, unknown=5), n_arms=10),
}


def _flat_rows():
    return tabular.DirichletPrior(3)


_THIRD_RELEASE = {
    "given_grid_ucb": Case(UCB, tp.GridPrior, exact=True, entry="given"),
    "given_errors_grid": Case(
        THOMPSON, lambda: tp.GridPrior([0.2, 0.8], noisy=True), entry="given"
    ),
    "kernel": Case(THOMPSON, tp.BetaPrior, {"method": BarkerMH}),
    "guide": Case(THOMPSON, tp.BetaPrior, {"method": AutoNormal}),
    "tabular_unplayed": Case(TABULAR, _flat_rows, exact=True, saved_after=0),
    "tabular_mid_round": Case(TABULAR, _flat_rows, exact=True, mid_round=True),
    "tabular_no_resets": Case(TABULAR, _flat_rows, {"policy": "id"}, 4, None, True),
    "tabular_limits": Case(
        TABULAR,
        lambda: tabular.DirichletPrior(3, 1 + np.eye(3)),
        {"cooldown": 1, "max_wait": 4, "discount": 0.9, "arm_names": list("abcdef")},
        n_arms=6,
        exact=True,
        mid_round=True,
        absences=True,
    ),
    "tabular_own_policy": Case(TABULAR, _flat_rows, {"policy": lowest_state_first}, exact=True),
    "tabular_gap": Case(TABULAR, _flat_rows, blind_round=5),
    "tabular_hierarchical": Case(TABULAR, lambda: tabular.HierarchicalPrior(3)),
    "tabular_own_prior": Case(TABULAR, lambda: own_rows),
}
LEARNERS = {
    "8c3e4d0": _BOTH_RELEASES,
    "a7be236": _BOTH_RELEASES | _SECOND_RELEASE,
    "2cbcf8f": _BOTH_RELEASES | _SECOND_RELEASE | _THIRD_RELEASE,
}

_TRUTH = tp.Arms([0.2, 0.5, 0.3], [0.7, 0.5, 0.9])
_STUDIES = {
    "own_prior": lambda **more: tp.regret_study(own_beta, **STUDY, **more),
    "truth": lambda **more: tp.regret_study(tp.GridPrior(), **STUDY, truth=_TRUTH, **more),
    "truth_ucb": lambda **more: tp.regret_study(
        tp.GridPrior(), **STUDY, learner="bayes-ucb", truth=_TRUTH, **more
    ),
    "truth_random": lambda **more: tp.regret_study(
        tp.GridPrior(), **STUDY, learner="random", truth=_TRUTH, **more
    ),
    "random_nuts": lambda **more: tp.regret_study(
        tp.BetaPrior(), **STUDY, learner="random", **more
    ),
    "no_resets": lambda **more: tp.regret_study(
        tp.GridPrior(), 3, 1, None, 9, truth=_TRUTH, **more
    ),
    "calibration": lambda runs, **more: (
        tp.calibrate(tp.GridPrior(), **STUDY, simulations=5 * runs, **more).data
    ),
}
_SECOND_STUDIES = {"own_finite_prior": lambda **more: tp.regret_study(own_finite, **STUDY, **more)}


def _tabular_study(prior, **options):
    return lambda **more: tabular.regret_study(
        prior, tabular_rewards(4), 1, 6, 3, **options, **more
    )


_THIRD_STUDIES = {
    "own_policy": lambda **more: tp.regret_study(
        tp.GridPrior(), **STUDY, policy=threshold(0.5), **more
    ),
    "tabular": _tabular_study(_flat_rows(), benchmark="bound"),
    "tabular_own_prior": _tabular_study(own_rows),
    "tabular_own_policy": _tabular_study(_flat_rows(), policy=lowest_state_first),
    "tabular_calibration": lambda runs, **more: (
        tabular.calibrate(_flat_rows(), simulations=5 * runs, **more).data
    ),
}
STUDIES = {
    "8c3e4d0": _STUDIES,
    "a7be236": _STUDIES | _SECOND_STUDIES,
    "2cbcf8f": _STUDIES | _SECOND_STUDIES | _THIRD_STUDIES,
}
SAVED_RUNS = 2


def states_of(case):
    rounds = case.saved_after + ROUNDS_AFTER_SAVING
    chance = np.resize([0.3, 0.7, 0.5, 0.6], case.n_arms)
    uniform = np.random.default_rng(0).random((rounds, case.n_arms))
    states = (uniform < chance).astype(int)
    return states + (uniform < chance / 2) if case.is_tabular else states


def select(learner, case, round_):
    arguments = {}
    if case.is_tabular:
        is_unread = (round_ == case.blind_round) & (np.arange(case.n_arms) == 0)
        arguments["states"] = np.where(is_unread, np.nan, states_of(case)[round_])
    if case.options.get("see") == "all":
        arguments["seen"] = states_of(case)[round_]
    if case.absences:
        arguments["available"] = np.arange(case.n_arms) != round_ % case.n_arms
    return learner.select(**arguments)


def play(learner, case, rounds):
    """The learner's choices in these rounds."""
    choices = []
    for round_ in rounds:
        arms = select(learner, case, round_)
        if case.is_tabular:
            learner.observe()
        elif round_ == case.blind_round:
            learner.observe(np.full(len(arms), np.nan))
        else:
            learner.observe(states_of(case)[round_, arms])
        choices.append(arms.tolist())
    return choices


def play_on(learner, case):
    return play(learner, case, range(case.saved_after, case.saved_after + ROUNDS_AFTER_SAVING))


def write(release):
    folder = FIXTURES / release
    folder.mkdir(exist_ok=True)
    for name, case in LEARNERS[release].items():
        if (folder / f"{name}.npz").exists():
            continue
        learner = case.build()
        before = play(learner, case, range(case.saved_after))
        if case.mid_round:
            select(learner, case, case.saved_after)
        learner.save(folder / f"{name}.npz")
        choices = {"before": before, "after": play_on(learner, case)}
        (folder / f"{name}.json").write_text(json.dumps(choices) + "\n")
    for name, study in STUDIES[release].items():
        if not (folder / f"folder_{name}").exists():
            study(runs=SAVED_RUNS, checkpoint=folder / f"folder_{name}")


if __name__ == "__main__":
    warnings.simplefilter("ignore", tp.InferenceWarning)
    write(sys.argv[1])
