"""The flags that commands share, and turning them into the library's arguments."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from inspect import Parameter, Signature, signature
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from .output import note

if TYPE_CHECKING:
    from concurrent.futures import Executor

    from ..model.history import History
    from ..model.priors import Prior


def _flag(panel: str, text: str, *names: str, **more: Any) -> Any:
    return Option(*names, help=text, rich_help_panel=panel, **more)


_MODEL, _LOG, _RULES = "Model and inference", "Reading the log", "Rules"
_LEARNER, _LARGE = "Learner", "Large studies"
POLICIES = "best-fixed, myopic, whittle or optimal"
LEARNERS = "thompson, bayes-ucb, random, stationary, forgetting, win-stay or round-robin"

Log = Annotated[Path, Argument(help="A CSV, TSV, xlsx or Parquet file, in long or wide form.")]
Budget = Annotated[int, Option(help="Arms to pull in each round.")]
ArmCount = Annotated[int, Option("--arms", "--n-arms", help="The number of arms.")]
Length = Annotated[
    str, Option(metavar="N|none", help="Rounds between resets, or none for no resets.")
]
Episodes = Annotated[int, Option(help="Episodes in a run; without resets, rounds.")]
Runs = Annotated[int, Option(help="Runs behind each curve.")]
Seed = Annotated[int, Option(help="The source of all randomness.")]
Out = Annotated[Path, Option(metavar="DIR", help="The folder for figures and data.")]
MaybeOut = Annotated[Path | None, Option(metavar="DIR", help="Also write files to this folder.")]
Json = Annotated[bool, Option("--json", help="Print one JSON object.")]

Policy = Annotated[str, _flag(_LEARNER, f"{POLICIES}.")]
Learner = Annotated[str, _flag(_LEARNER, f"{LEARNERS}.")]
Policies = Annotated[list[str] | None, _flag(_LEARNER, f"{POLICIES}; repeat to compare.")]
Learners = Annotated[list[str] | None, _flag(_LEARNER, f"{LEARNERS}; repeat to compare.")]
Resample = Annotated[int | None, _flag(_LEARNER, "thompson: draw anew after this many rounds.")]
Optimism = Annotated[float | None, _flag(_LEARNER, "bayes-ucb: deviations to add; 1 by default.")]
Refit = Annotated[int | None, _flag(_LEARNER, "bayes-ucb: rounds between refits.")]

Scheduler = Annotated[str | None, _flag(_LARGE, "A Dask scheduler to run on.", metavar="ADDRESS")]
Checkpoint = Annotated[Path | None, _flag(_LARGE, "A folder to resume from.", metavar="DIR")]

# Groups of flags, each with its type, default and help.
MODEL_FLAGS = {
    "prior": (str | None, None, "grid, beta, hierarchical or persistent."),
    "model": (Path | None, None, "A Python file that defines a prior."),
    "action_dependent": (bool | None, None, "Learn a second chain, for the round after a pull."),
    "learn_initial": (bool, False, "Learn the distribution of an episode's first state."),
    "noisy": (bool | None, None, "Learn the error rates of readings; persistent does by default."),
    "method": (str, "auto", "auto, exact, quadrature, pooled, nuts, laplace or svi."),
    "draws": (int | None, None, "Draws per chain."),
    "chains": (int | None, None, "The number of chains."),
    "warmup": (int | None, None, "Warm-up steps per chain."),
}
LOG_FLAGS = {
    "round": (list[str] | None, None, "The column of rounds or dates, or several: year,week."),
    "arm": (list[str] | None, None, "The column of arms, or several: centre,id."),
    "reward": (str | None, None, "The column of rewards."),
    "action": (str | None, None, "The column that says who was pulled."),
    "pull": (list[str] | None, None, "A label in that column that means a pull; may repeat."),
    "episode": (str | None, None, "The column of episodes."),
    "good": (list[str] | None, None, "A label of the good state, or a threshold such as '>=30'."),
    "bad": (list[str] | None, None, "A label of the bad state, if it has several; may repeat."),
    "missing": (list[str] | None, None, "A code for unknown in the log or roster; may repeat."),
    "step": (str | None, None, "One round: a number, day, week, month, '6 hours'."),
    "date_order": (str | None, None, "dmy, mdy or ymd, for ambiguous dates."),
    "wide": (bool, False, "One column per arm, whatever the names suggest."),
    "transposed": (bool, False, "One row per arm, and one column per round."),
    "encoding": (str | None, None, "The text encoding, such as cp1251."),
    "sheet": (str | None, None, "The sheet of a workbook."),
}
ROSTER_FLAGS = {
    "roster": (Path | None, None, "A row per arm that may be pulled now, with any covariates."),
    "roster_sheet": (str | None, None, "The roster's sheet, in a workbook."),
    "available": (list[str] | None, None, "The roster's yes/no column of who may be pulled."),
    "unavailable": (list[str] | None, None, "The roster's yes/no column of who may not."),
}
SETTING_FLAGS = {
    "earn": (str, "pulled", "pulled, or all if every arm earns whether pulled or not."),
    "see": (str | None, None, "pulled, or all if every state is shown before each choice."),
    "cooldown": (int, 0, "The least rounds that an arm rests after a pull."),
    "max_wait": (int | None, None, "The most rounds in a row that an available arm rests."),
}

Flags = dict[str, Any]
"""A command's arguments by name."""


def sharing(*groups: dict[str, Any]) -> Callable[[Any], Any]:
    """Give a command groups of flags, which it receives through its last parameter, `**shared`."""

    def extend(command: Any) -> Any:
        parameters = list(signature(command).parameters.values())[:-1]
        for group in groups:
            for name, (kind, default, text) in group.items():
                dashed = name.replace("_", "-")
                names = f"--{dashed}" + f"/--no-{dashed}" * (kind == bool | None)
                panel = (
                    _MODEL if group is MODEL_FLAGS else _RULES if group is SETTING_FLAGS else _LOG
                )
                flag = _flag(panel, text, names)
                command.__annotations__[name] = annotation = Annotated[kind, flag]
                parameters.append(
                    Parameter(name, Parameter.KEYWORD_ONLY, default=default, annotation=annotation)
                )
        command.__signature__ = Signature(parameters)
        return command

    return extend


def given(flags: Flags, *names: str) -> dict[str, Any]:
    return {name: flags[name] for name in names if flags.get(name) is not None}


def lengths(flags: Flags) -> dict[str, Any]:
    return given(flags, "draws", "chains", "warmup")


def learner_options(flags: Flags) -> dict[str, Any]:
    return given(flags, "resample_every", "optimism", "refit_every")


def length_of(flags: Flags) -> int | None:
    text = flags["episode_length"]
    if text.lower() == "none":
        return None
    if not text.isdecimal() or int(text) < 1:
        raise ValueError(f"--episode-length must be a positive whole number or none, not {text!r}")
    return int(text)


def listed(values: list[str] | None) -> list[str]:
    """The values of a flag that may be repeated or hold a list with commas."""
    parts = [part.strip() for value in values or () for part in value.split(",")]
    return list(dict.fromkeys(filter(None, parts)))


def prior_of(flags: Flags, default: str, covariates: Any = None) -> "Prior":
    from ..io.models import load_prior
    from ..model.checks import as_choice, some
    from ..model.priors import BY_FLAG

    extras = {name: bool(flags[name]) for name in ("action_dependent", "learn_initial")}
    extras |= given(flags, "noisy")
    columns = [] if covariates is None else list(map(repr, covariates))
    if columns and flags["prior"] != "hierarchical":
        note(f"The covariates {some(columns)} were not used; --prior hierarchical uses them.")
    if flags["model"] is not None:
        if flags["prior"] or any(extras.values()):
            raise ValueError(
                "--model gives the whole prior; drop --prior and the flags that shape it"
            )
        return load_prior(flags["model"])
    if flags.get("action") and flags["action_dependent"] is None:
        extras["action_dependent"] = True
        note("With --action, the prior is action-dependent, unless --no-action-dependent.")
    if (name := as_choice("--prior", flags["prior"] or default, BY_FLAG)) != "hierarchical":
        return BY_FLAG[name](**extras)
    with warnings.catch_warnings():  # One note below says all that is left out.
        warnings.filterwarnings("ignore", "Covariate .*, so it is left out")
        prior = BY_FLAG[name](**extras, covariates=covariates)
    if columns:
        design = prior.population.design
        used = "; ".join(f"{name!r} as {how}" for name, how in design.used.items())
        left_out = "; ".join(f"{name!r} {why}" for name, why in design.left_out.items())
        note(f"Covariates: {used or 'none'}." + (f" Left out: {left_out}." if left_out else ""))
    return prior


def setting_of(flags: Flags, history: "History | None" = None) -> dict[str, Any]:
    """The rules' flags. A log that mostly reads resting arms implies that all are seen."""
    from ..model.history import share_read_at_rest

    see = flags["see"]
    if see is None and history is not None and (share := share_read_at_rest(history)):
        see, other = ("all", "pulled") if share >= 0.5 else ("pulled", "all")
        note(
            f"The log reads resting arms in {share:.0%} of their rounds, so --see {see} is "
            f"assumed, unless --see {other}."
        )
    return given(flags, *SETTING_FLAGS) | {"see": "pulled" if see is None else see}


@contextmanager
def executor_of(scheduler: str | None) -> Iterator["Executor | None"]:
    if scheduler is None:
        yield None
        return
    try:
        from distributed import Client
    except ImportError:
        raise ValueError(
            "--scheduler needs Dask; install it with: pip install distributed"
        ) from None
    with Client(scheduler, timeout=10) as client:
        yield client.get_executor()
