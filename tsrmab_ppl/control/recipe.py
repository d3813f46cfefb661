"""A learner's settings, checked once."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeAlias

from ..inference.method import Length, Method
from ..inference.methods import MethodChoice, as_method
from ..inference.recorded import Recorded
from ..model.arms import Arms
from ..model.checks import as_choice, as_finite, as_optional_count
from ..model.identity import Marks, source_digest
from ..model.priors import Prior
from ..model.rules import Rules
from ..policies.mappings import Mapping, Policy, as_mapping
from ..policies.rankers import ranker_for
from .learners import LEARNERS, Thompson
from .own import OwnLearner, OwnObjects
from .schedule import Schedule
from .simple import SIMPLE_RULES

LearnerChoice: TypeAlias = str | Callable[[int, int, int | None, int], Any]


@dataclass(frozen=True)
class Recipe:
    learner: LearnerChoice
    method: Method
    mapping: Mapping
    rules: Rules
    options: dict[str, Any]

    @property
    def name(self) -> str:
        return (
            getattr(self.learner, "__name__", "function")
            if callable(self.learner)
            else self.learner
        )

    @property
    def settings(self) -> dict[str, Any]:
        """The arguments that are plain data."""
        return (
            self.rules.settings
            | {"method": self.method.name}
            | self.method.length._asdict()
            | self.options
        )

    @property
    def marks(self) -> dict[str, Marks | None]:
        """What recognises the user's own functions, by role."""
        own = {"program": None, "source": source_digest(self.learner)}
        return {
            "prior": self.method.model.marks,
            "policy": self.mapping.marks,
            "method": self.method.marks,
            "learner": own if callable(self.learner) else None,
        }

    @property
    def has_model(self) -> bool:
        return _has_model(self.learner)

    def build(self, rounds: int = 0, truth: Arms | None = None, filters: bool = False) -> Thompson:
        """The learner for a game of `rounds` rounds. Its ranker can also rank `truth`.

        One that `filters` can take pulls with no reading. With reading errors, any does.
        """
        filters = self.has_model and (filters or self.method.model.noisy)
        kind = OwnLearner if callable(self.learner) else LEARNERS[self.learner]
        if callable(self.learner):
            method: Any = OwnObjects(self.learner, self.name, self.rules)
        elif filters:
            method = self.method.filtering(self.rules, kind.draws)
            method = method or Recorded(self.method, self.rules, kind.draws, filters=True)
        else:
            method = SIMPLE_RULES.get(self.learner)
            method = method or self.method.online(self.rules, kind.draws, rounds)
        every = self.options.get("resample_every", self.options.get("refit_every", 1))
        ranker = ranker_for(self.mapping, self.rules, method.rows, truth, tables=not filters)
        schedule = Schedule(self.rules.episode_length, every, filters)
        return kind(method, ranker, schedule, self.options.get("optimism", 0.0))


def _has_model(learner: LearnerChoice) -> bool:
    return not callable(learner) and learner not in SIMPLE_RULES


def as_recipe(
    learner: LearnerChoice,
    prior: Prior,
    rules: Rules,
    policy: Policy,
    method: MethodChoice,
    available: Any = None,
    truth: Arms | None = None,
    /,
    **options: Any,
) -> Recipe:
    takes = () if callable(learner) else _options_of(learner)
    if not _has_model(learner) and (options or method != "auto"):
        who = "a learner of your own" if callable(learner) else f"the simple rule '{learner}'"
        raise ValueError(f"{next(iter(options), 'method')} does not reach {who}")
    if unknown := [option for option in options if option not in (*takes, *Length._fields)]:
        raise ValueError(
            f"learner '{learner}' has no option {unknown[0]}; its options are "
            + ", ".join((*takes, *Length._fields))
        )
    # A learner without a model fits nothing, so it can play under any prior.
    fitted_by: Any = method if _has_model(learner) else lambda *_: None
    draws, chains, warmup = map(options.get, Length._fields)
    chosen = as_method(prior, rules.n_arms, fitted_by, draws, chains, warmup, rules)
    mapping = as_mapping(
        policy, rules, available, chosen.model.noisy or bool(truth and truth.noisy)
    )
    if rules.earn == "all" and _has_model(learner):
        chosen.model.require_reaction()
    checked: dict[str, Any] = {}
    for name in takes:
        if name == "optimism":
            checked[name] = as_finite(name, options.get(name, 1.0))
        else:
            checked[name] = as_optional_count(name, options.get(name))
    if learner == "bayes-ucb":
        mapping.ranking("bayes-ucb")
        checked["refit_every"] = checked["refit_every"] or chosen.refit_every
    return Recipe(learner, chosen, mapping, rules, checked)


def _options_of(name: str) -> tuple[str, ...]:
    return LEARNERS[as_choice("learner", name, LEARNERS)].options


def options_for(names: list[str], options: dict[str, Any]) -> dict[str, dict[str, Any]]:
    """Share out options among several learners, each to those that take it."""
    takes = {name: _options_of(name) for name in names}
    for option in options:
        if not any(option in known for known in takes.values()):
            raise ValueError(f"learner {' or '.join(names)} has no option {option}")
    return {name: {k: v for k, v in options.items() if k in takes[name]} for name in names}
