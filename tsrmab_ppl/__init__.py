"""Bayesian inference and Thompson sampling for restless bandits.

Every public name is here; the subpackages are private. Names load on first use, which keeps the
command quick to start; `__init__.pyi` lists them again for type checkers.
"""

from importlib import import_module as _import_module

_HOMES = {
    "Arms": "model.arms",
    "BayesUCB": "control.shells",
    "BetaPrior": "model.priors",
    "FinitePrior": "model.finite",
    "FitError": "inference.fit",
    "GridPrior": "model.finite",
    "HierarchicalPrior": "model.priors",
    "History": "model.history",
    "InferenceWarning": "inference.fit",
    "PersistentPrior": "model.finite",
    "Posterior": "inference.posterior",
    "ThompsonSampler": "control.shells",
    "calibrate": "studies.calibration",
    "collapsed_bandit": "model.program",
    "compare": "studies.comparison",
    "compare_priors": "studies.contest",
    "distances": "studies.distances",
    "forecast": "studies.forecast",
    "infer": "inference.posterior",
    "log_likelihood": "model.likelihood",
    "plot_calibration": "plots.calibration",
    "plot_forecast": "plots.forecast",
    "plot_hidden_states": "plots.posterior",
    "plot_regret": "plots.studies",
    "plot_replay": "plots.studies",
    "policy_value": "policies.value",
    "read_log": "io.logs",
    "recommend": "control.recommend",
    "regret_bound": "studies.bound",
    "regret_study": "studies.regret",
    "replay": "studies.replay",
    "restless_bandit": "model.program",
    "simulate": "policies.simulation",
    "whittle_index": "policies.whittle",
}
__all__ = sorted(_HOMES)


def __getattr__(name: str) -> object:
    if name == "__version__":
        return _import_module("importlib.metadata").version("tsrmab-ppl")
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(_import_module(f".{_HOMES[name]}", __name__), name)


def __dir__() -> list[str]:
    return list(__all__)
