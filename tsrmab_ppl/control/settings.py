"""A learner's settings, checked once."""

from __future__ import annotations

import json
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeAlias

from ..base.checks import as_finite, as_optional_count
from ..base.fingerprints import Fingerprints, Recognisable, fingerprints_of
from ..inference.methods.interface import ChainLength, Method
from ..inference.methods.table import MethodChoice, as_method
from ..inference.online.interface import Updater
from ..model.arms import Arms, require_two_actions
from ..model.history import History
from ..model.program import Prior
from ..model.rules import Rules
from ..policies.mappings import Policy, PolicyMapping, as_mapping
from ..policies.rankers import ranker_for
from ..priors.checked import CheckedPrior
from ..priors.hierarchical import HierarchicalPrior
from .baselines import RuleFollower
from .catalogue import learner_named
from .learners import Learner, Options
from .own import LearnerBuilder, OwnLearner, OwnObjects
from .schedule import Schedule

LearnerChoice: TypeAlias = str | LearnerBuilder

SCHEDULE_OPTIONS = ("resample_every", "refit_every")


@dataclass(frozen=True)
class LearnerSettings:
    learner: LearnerChoice
    method: Method
    mapping: PolicyMapping
    rules: Rules
    options: Options

    @property
    def name(self) -> str:
        if callable(self.learner):
            return getattr(self.learner, "__name__", "function")
        return self.learner

    @property
    def has_model(self) -> bool:
        return _learner_class(self.learner).has_model

    @property
    def plain(self) -> dict[str, Any]:
        """The arguments that are plain data."""
        method = {"method": self.method.name} | self.method.length._asdict()
        return self.rules.settings | method | self.options

    @property
    def functions(self) -> dict[str, Recognisable]:
        """By role, what may be a function of the user's."""
        return {
            "prior": self.method.prior,
            "policy": self.mapping,
            "method": self.method,
            "learner": self,
        }

    @property
    def fingerprints(self) -> Fingerprints | None:
        """Of the learner itself."""
        return fingerprints_of(self.learner) if callable(self.learner) else None

    def build(
        self, rounds: int = 0, truth: Arms | None = None, has_blind_pulls: bool = False
    ) -> Learner:
        """The learner for a game of `rounds` rounds, or 0 if unknown.

        Its ranker can also rank `truth`. With blind pulls or reading errors, memories do not give
        the beliefs, so it carries them along by the filter.
        """
        cls = _learner_class(self.learner)
        filters = cls.has_model and (has_blind_pulls or self.method.prior.noisy)
        updater: Updater
        if callable(self.learner):
            updater = OwnObjects(self.learner, self.name, self.rules)
        elif issubclass(cls, RuleFollower):
            updater = cls.rule
        elif filters:
            updater = self.method.filtering_updater(self.rules, cls.n_draws)
        else:
            updater = self.method.updater(self.rules, cls.n_draws, rounds)
        ranker = ranker_for(self.mapping, self.rules, updater.support_points, truth, not filters)
        every = self.options.get("resample_every", self.options.get("refit_every", 1))
        schedule = Schedule(self.rules.episode_length, every, stepwise=filters)
        return cls(updater, ranker, schedule, tuple(self.options.items()))


def _learner_class(learner: LearnerChoice) -> type[Learner]:
    return OwnLearner if callable(learner) else learner_named(learner)


def _fits_nothing(history: History, n: int, seed: int) -> Arms:
    """The method of a learner without a model, which can therefore play under any prior."""
    raise NotImplementedError


def as_learner_settings(
    learner: LearnerChoice,
    prior: Prior,
    rules: Rules,
    policy: Policy,
    method: MethodChoice,
    available: object = None,
    truth: Arms | CheckedPrior | None = None,
    /,
    **options: object,
) -> LearnerSettings:
    cls = _learner_class(learner)
    require_model_for(learner, cls, method, options)
    require_known_options(learner, cls, options)
    if isinstance(prior, HierarchicalPrior) and prior.drift:
        raise ValueError(
            "a learner takes its arms as fixed, so it cannot use drift; in each round, call infer "
            "on the log so far and then recommend"
        )
    draws, chains, warmup = map(options.get, ChainLength._fields)
    fitted_by = method if cls.has_model else _fits_nothing
    chosen = as_method(prior, rules.n_arms, fitted_by, draws, chains, warmup, rules)
    require_two_actions("this learner", chosen.prior.outline.n_actions)
    noisy = chosen.prior.noisy or bool(truth and truth.noisy)
    mapping = as_mapping(policy, rules, available, noisy)
    if rules.earn == "all" and cls.has_model:
        chosen.prior.require_reaction()
    if cls.needs_index:
        mapping.require_index(str(learner))
    checked = options_with_defaults(cls, options, chosen)
    return LearnerSettings(learner, chosen, mapping, rules, checked)


def with_horizon(learner: LearnerChoice, options: Options, n_rounds: int) -> Options:
    """A learner that takes a horizon is told the length of its game, unless it is given one."""
    takes_one = "horizon" in _learner_class(learner).defaults
    return {"horizon": n_rounds} | options if takes_one else options


def described(learner: LearnerChoice) -> dict[str, str]:
    """For a study's attributes: the name of a user's learner, and the arguments bound to it."""
    if not callable(learner):
        return {}
    arguments: dict[str, object] = {}
    while isinstance(learner, partial):
        arguments = {str(n): x for n, x in enumerate(learner.args)} | learner.keywords | arguments
        learner = learner.func
    if not hasattr(learner, "__name__"):  # An object that can be called.
        arguments = getattr(learner, "__dict__", {}) | arguments
    name = getattr(learner, "__name__", type(learner).__name__)
    return {"learner": name, "learner_arguments": json.dumps(arguments, default=repr)}


def require_model_for(
    learner: LearnerChoice, cls: type[Learner], method: MethodChoice, options: Options
) -> None:
    if not cls.has_model and (options or method != "auto"):
        who = "a learner of your own" if callable(learner) else f"the simple rule '{learner}'"
        raise ValueError(f"{next(iter(options), 'method')} does not reach {who}")


def require_known_options(learner: LearnerChoice, cls: type[Learner], options: Options) -> None:
    known_options = (*cls.defaults, *ChainLength._fields)
    if unknown := [option for option in options if option not in known_options]:
        raise ValueError(
            f"learner '{learner}' has no option {unknown[0]}; its options are "
            + ", ".join(known_options)
        )


def options_with_defaults(cls: type[Learner], given: Options, method: Method) -> Options:
    checked = checked_options(cls, given)
    if "refit_every" in checked and checked["refit_every"] is None:
        checked["refit_every"] = method.refit_every
    return checked


def checked_options(cls: type[Learner], given: Options) -> Options:
    """All of a learner's options, with its defaults for those that are not `given`."""
    checked: Options = {}
    for name, default in cls.defaults.items():
        check = as_optional_count if name in (*SCHEDULE_OPTIONS, "horizon") else as_finite
        checked[name] = check(name, given.get(name, default))
    return checked
