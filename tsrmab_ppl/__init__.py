"""Bayesian inference and Thompson sampling for restless bandits.

Every public name is here, in `tabular` or in `gym`; the other subpackages are private. Names load
on first use, which keeps the command quick to start; `__init__.pyi` lists them again for type
checkers.
"""

from importlib import import_module as _import_module

_HOMES = {
    "Arms": "model.arms",
    "BayesUCB": "control.public",
    "BetaPrior": "priors.beta",
    "FinitePrior": "priors.listed",
    "FitError": "inference.fit",
    "GridPrior": "priors.grid",
    "HierarchicalPrior": "priors.hierarchical",
    "History": "model.history",
    "InferenceWarning": "inference.fit",
    "KnowledgeGradient": "control.public",
    "PersistentPrior": "priors.persistent",
    "Posterior": "inference.posterior",
    "ThompsonSampler": "control.public",
    "backtest": "planning.backtest",
    "calibrate": "studies.calibration",
    "collapsed_bandit": "model.program",
    "compare": "studies.regret.comparison",
    "compare_priors": "studies.prior_comparison",
    "distances": "studies.distances",
    "evaluate": "evidence.evaluate",
    "example": "examples",
    "forecast": "planning.forecast",
    "from_draws": "inference.outside_draws",
    "infer": "inference.posterior",
    "log_likelihood": "model.family",
    "next_belief": "model.family",
    "plot_calibration": "plots.calibration",
    "plot_forecast": "plots.forecast",
    "plot_hidden_states": "plots.posterior",
    "plot_regret": "plots.studies",
    "plot_replay": "plots.studies",
    "policy_value": "policies.value",
    "power": "evidence.power",
    "read_log": "io.logs",
    "recommend": "planning.recommend",
    "regret_bound": "studies.regret.bound",
    "regret_study": "studies.regret.study",
    "replay": "studies.replay",
    "restless_bandit": "model.program",
    "simulate": "policies.simulation",
    "weighted_effect": "inference.effects",
    "whittle_index": "policies.whittle",
}
__all__ = sorted(_HOMES)


def __getattr__(name: str) -> object:
    if name == "__version__":
        return _import_module("importlib.metadata").version("tsrmab-ppl")
    if name == "tabular":
        return _import_module(".tabular", __name__)
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(_import_module(f".{_HOMES[name]}", __name__), name)


def __dir__() -> list[str]:
    return list(__all__)
