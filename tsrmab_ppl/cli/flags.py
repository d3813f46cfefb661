"""The flags that several commands take: their types, defaults and help.

A single flag is an annotation, such as `seed: flags.Seed`. A group of flags is a `TypedDict`.
`@flags.with_groups(...)` adds groups to a command, whose `**shared` receives their values.
"""

from collections.abc import Callable
from inspect import Parameter, Signature, signature
from pathlib import Path
from typing import Annotated, NamedTuple, TypedDict, get_args

from typer import Argument, Option
from typer.models import OptionInfo

Command = Callable[..., None]

Log = Annotated[Path, Argument(help="A CSV, TSV, xlsx or Parquet file, in long or wide form.")]
Budget = Annotated[int, Option(help="Arms to pull in each round.")]
Amount = Annotated[
    str,
    Option(
        metavar="N",
        help="Arms to pull; with --cost, the most to spend. With --by, it may be A=20,B=30.",
    ),
]
By = Annotated[
    str | None, Option(metavar="COLUMN", help="The roster's column of teams or districts.")
]
EpisodeLength = Annotated[
    str, Option(metavar="N|none", help="Rounds between resets, or none for no resets.")
]
Episodes = Annotated[int, Option(help="Episodes in a run; without resets, rounds.")]
Runs = Annotated[int, Option(help="Runs behind each curve.")]
Exclude = Annotated[list[str] | None, Option(metavar="ARMS", help="Arms that are not available.")]
NewArms = Annotated[list[str] | None, Option(metavar="ARMS", help="Arms the log has not seen.")]
States = Annotated[
    list[str] | None,
    Option(
        "--state",
        metavar="LABEL=REWARD",
        help="For a log with many states: a label and its reward. Give it for every label.",
    ),
]
Final = Annotated[
    list[str] | None,
    Option(metavar="LABELS", help="With --state: the states that nobody leaves, such as dead."),
]
Seed = Annotated[int, Option(help="The source of all randomness.")]
Out = Annotated[Path, Option(metavar="DIR", help="The folder for figures and data.")]
OptionalOut = Annotated[Path | None, Option(metavar="DIR", help="Also write files to this folder.")]
Json = Annotated[bool, Option("--json/--no-json", help="Print one JSON object.")]
Lottery = Annotated[
    float, Option(metavar="SHARE", help="The share of the budget that goes by lot, such as 0.2.")
]

DEFAULT_OUT = Path("results")
DEFAULT_ROUNDS_AHEAD = 12


def _learner_option(text: str) -> OptionInfo:
    return Option(help=text, rich_help_panel="Learner")


_POLICIES = "best-fixed, myopic, whittle or optimal"
_LEARNERS = (
    "thompson, bayes-ucb, knowledge-gradient, random, stationary, forgetting, win-stay or "
    "round-robin"
)

Policy = Annotated[str, _learner_option(f"{_POLICIES}.")]
AdvicePolicy = Annotated[
    str | None, _learner_option(f"{_POLICIES}; whittle by default, or with --cost, lagrangian.")
]
Learner = Annotated[str, _learner_option(f"{_LEARNERS}.")]
Policies = Annotated[list[str] | None, _learner_option(f"{_POLICIES}; repeat to compare.")]
Learners = Annotated[list[str] | None, _learner_option(f"{_LEARNERS}; repeat to compare.")]
ResampleEvery = Annotated[
    int | None, _learner_option("thompson: draw anew after this many rounds.")
]
Optimism = Annotated[float | None, _learner_option("bayes-ucb: deviations to add; 1 by default.")]
RefitEvery = Annotated[int | None, _learner_option("bayes-ucb: rounds between refits.")]


Horizon = Annotated[int | None, _learner_option("knowledge-gradient: the rounds still to play.")]
LearnerOptions = Annotated[
    list[str] | None, _learner_option("NAME=NUMBER, for any other option of the learner's.")
]


def _large_study_option(text: str, metavar: str) -> OptionInfo:
    return Option(help=text, metavar=metavar, rich_help_panel="Large studies")


Scheduler = Annotated[str | None, _large_study_option("A Dask scheduler to run on.", "ADDRESS")]
Checkpoint = Annotated[Path | None, _large_study_option("A folder to resume from.", "DIR")]


class Flag(NamedTuple):
    """What a field of a group needs, besides its name and type, to become a flag."""

    help: str
    default: object = None


_Text = str | None
_Repeatable = list[str] | None
_OnOffOrUnset = bool | None


class ModelGroup(TypedDict, total=False):
    prior: Annotated[
        _Text,
        Flag("grid, beta, hierarchical or persistent; with --state, dirichlet or hierarchical."),
    ]
    model: Annotated[Path | None, Flag("A Python file that defines a prior.")]
    action_dependent: Annotated[
        _OnOffOrUnset, Flag("Learn a second chain, for the round after a pull.")
    ]
    learn_initial: Annotated[
        bool, Flag("Learn the distribution of an episode's first state.", default=False)
    ]
    noisy: Annotated[
        _OnOffOrUnset, Flag("Learn the error rates of readings; persistent does by default.")
    ]
    drift: Annotated[
        bool, Flag("Learn a trend that all arms share. The prior is hierarchical.", default=False)
    ]
    method: Annotated[
        str, Flag("auto, exact, quadrature, pooled, nuts, laplace or svi.", default="auto")
    ]
    draws: Annotated[int | None, Flag("Draws per chain.")]
    chains: Annotated[int | None, Flag("The number of chains.")]
    warmup: Annotated[int | None, Flag("Warm-up steps per chain.")]


class LogGroup(TypedDict, total=False):
    round: Annotated[_Repeatable, Flag("The column of rounds or dates, or several: year,week.")]
    arm: Annotated[_Repeatable, Flag("The column of arms, or several: centre,id.")]
    reward: Annotated[_Text, Flag("The column of rewards.")]
    action: Annotated[_Text, Flag("The column that says who was pulled.")]
    pull: Annotated[_Repeatable, Flag("A label in that column that means a pull; may repeat.")]
    cost: Annotated[
        _Repeatable,
        Flag("Each label in that column and its cost, as in text=1,call=4; may repeat."),
    ]
    keep: Annotated[_Text, Flag("costliest, if an arm can have two actions in one round.")]
    contacts: Annotated[Path | None, Flag("A second file, with a row for each contact.")]
    propensity: Annotated[_Text, Flag("The column with the probability of the action taken.")]
    chance: Annotated[_Text, Flag("The column with the probability of each pull, in a trial.")]
    lots: Annotated[
        Path | None, Flag("The file that keeps a lottery's chances; by default lots.csv in --out.")
    ]
    eligible: Annotated[_Text, Flag("The yes/no column of who could be pulled, in a trial.")]
    timing: Annotated[
        _Text, Flag("before, or after if a row's reading is the outcome of that row's pull.")
    ]
    entry: Annotated[
        _Text, Flag("given starts each arm at its first reading; stationary, at a random draw.")
    ]
    episode: Annotated[_Text, Flag("The column of episodes.")]
    good: Annotated[_Repeatable, Flag("A label of the good state, or a threshold such as '>=30'.")]
    bad: Annotated[_Repeatable, Flag("A label of the bad state, if it has several; may repeat.")]
    missing: Annotated[_Repeatable, Flag("A code for unknown in the log or roster; may repeat.")]
    step: Annotated[_Text, Flag("One round: a number, day, week, month, '6 hours'.")]
    date_order: Annotated[_Text, Flag("dmy, mdy or ymd, for ambiguous dates.")]
    wide: Annotated[bool, Flag("One column per arm, whatever the names suggest.", default=False)]
    transposed: Annotated[bool, Flag("One row per arm, and one column per round.", default=False)]
    encoding: Annotated[_Text, Flag("The text encoding, such as cp1251.")]
    sheet: Annotated[_Text, Flag("The sheet of a workbook.")]


class RosterGroup(TypedDict, total=False):
    roster: Annotated[
        Path | None, Flag("A row per arm that may be pulled now, with any covariates.")
    ]
    roster_sheet: Annotated[_Text, Flag("The roster's sheet, in a workbook.")]
    available: Annotated[
        _Repeatable, Flag("The roster's yes/no column of who may be pulled, or COLUMN=LABELS.")
    ]
    unavailable: Annotated[_Repeatable, Flag("The same for who may not.")]


class RulesGroup(TypedDict, total=False):
    earn: Annotated[
        str, Flag("pulled, or all if every arm earns whether pulled or not.", default="pulled")
    ]
    see: Annotated[_Text, Flag("pulled, or all if every state is shown before each choice.")]
    cooldown: Annotated[int, Flag("The least rounds that an arm rests after a pull.", default=0)]
    max_wait: Annotated[int | None, Flag("The most rounds in a row that an available arm rests.")]


class Shared(ModelGroup, LogGroup, RosterGroup, RulesGroup):
    """The values of the groups that a command takes. The keys of other groups are absent."""


_HELP_PANELS: dict[type, str] = {
    ModelGroup: "Model and inference",
    LogGroup: "Reading the log",
    RosterGroup: "Reading the log",
    RulesGroup: "Rules",
}


def names(group: type) -> list[str]:
    return list(group.__annotations__)


def with_groups(*groups: type) -> Callable[[Command], Command]:
    """Give a command groups of flags, which it receives through its last parameter, `**shared`.

    Typer finds flags in a function's signature, so there the groups take the place of `**shared`.
    """

    def add_flags(command: Command) -> Command:
        *own, _shared = signature(command).parameters.values()
        added = [_as_parameter(group, name) for group in groups for name in names(group)]
        for parameter in added:
            command.__annotations__[parameter.name] = parameter.annotation
        command.__signature__ = Signature(own + added)  # type: ignore[attr-defined]
        return command

    return add_flags


def _as_parameter(group: type, name: str) -> Parameter:
    value_type, flag = get_args(group.__annotations__[name])
    dashed = name.replace("_", "-")
    spelling = f"--{dashed}"
    if value_type in (bool, _OnOffOrUnset):  # So that a file of settings can be overridden.
        spelling += f"/--no-{dashed}"
    option = Option(spelling, help=flag.help, rich_help_panel=_HELP_PANELS[group])
    return Parameter(
        name,
        Parameter.KEYWORD_ONLY,
        default=flag.default,
        annotation=Annotated[value_type, option],
    )
