"""The commands that run simulated experiments."""

import itertools
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

import tsrmab_ppl as tp

from . import options as o
from .output import Folder, number, progress_bar, say, show_json, show_table

if TYPE_CHECKING:
    from ..model.arms import Arms

Truth = Annotated[
    str | None,
    Option(metavar="P01:P11,...", help="One fixed system. By default each run draws its own."),
]
_RESULTS = {"benchmark_value": "benchmark", "last_value": "last episode", "regret": "regret"}


def _results(row: dict[str, Any]) -> list[str]:
    return [*(number(row[name], 2, row[f"{name}_se"]) for name in _RESULTS), number(row["slope"])]


def _curves(studies: dict[Any, Any], names: list[str]) -> Any:
    import pandas as pd

    from ..studies.results import curves

    table = pd.concat({key: curves(study) for key, study in studies.items()}, names=names)
    return table.reset_index(names)


def reproduce(
    runs: o.Runs = 2000, seed: o.Seed = 0, out: o.Out = Path("results"), json: o.Json = False
) -> None:
    """Run both experiments of Jung and Tewari (2019), and draw the paper's four panels."""
    from ..plots.studies import plot_paper
    from ..studies import paper

    folder = Folder(out)
    with progress_bar("Running six studies") as progress:
        found = paper.reproduce(runs, seed, progress)
    rows = found.table.to_dict("records")
    bound = tp.regret_bound(8, 3, paper.EPISODE_LENGTH, paper.EPISODES)
    if json:
        show_json({"runs": runs, "results": rows, "regret_bound": bound})
    else:
        header = ["experiment", "mapping", "paper", *_RESULTS.values(), "slope"]
        cells = [[r["experiment"], r["policy"], r["paper_value"], *_results(r)] for r in rows]
        show_table(header, cells, left=2)
        say()
        say(f"{runs:,} runs a row; ± is a standard error. 'paper' is its value for the benchmark.")
        say("The paper averaged 100 runs or more; 100 give a Bayesian value an error near 1.2.")
        say(f"The theorem bounds the Bayesian regret by {bound:,.0f}, which at this size")
        say(f"exceeds the trivial bound NT = {3 * paper.EPISODE_LENGTH * paper.EPISODES:,}.")
    folder.figure("paper.png", plot_paper(found))
    folder.table("paper.csv", found.table)
    flat = {(name, policy): s for name, each in found.studies.items() for policy, s in each.items()}
    folder.table("paper_curves.csv", _curves(flat, ["experiment", "policy"]))
    folder.announce()


def _truth(text: str) -> "Arms":
    try:
        columns = list(zip(*(map(float, arm.split(":")) for arm in text.split(",")), strict=True))
    except ValueError:
        columns = []
    if len(columns) not in (2, 4, 5, 7):
        raise ValueError(
            "--truth must list p01:p11[:active_p01:active_p11[:initial[:false_good:false_bad]]] "
            f"for each arm, such as 0.3:0.7,0.4:0.6, not {text!r}"
        )
    return tp.Arms(*columns)


@o.sharing(o.MODEL_FLAGS, o.SETTING_FLAGS)
def study(
    arms: Annotated[int | None, Option("--arms", "--n-arms", help="8, or as in --truth.")] = None,
    budget: o.Budget = 3,
    episode_length: o.Length = "50",
    episodes: o.Episodes = 30,
    runs: o.Runs = 100,
    truth: Truth = None,
    out: o.Out = Path("results"),
    json: o.Json = False,
    seed: o.Seed = 0,
    policy: o.Policies = None,
    learner: o.Learners = None,
    resample_every: o.Resample = None,
    optimism: o.Optimism = None,
    refit_every: o.Refit = None,
    scheduler: o.Scheduler = None,
    checkpoint: o.Checkpoint = None,
    **shared: Any,
) -> None:
    """Compare the regret of learners and mappings. By default: the paper's Bayesian study."""
    flags = locals() | shared
    from ..control.recipe import as_recipe, options_for
    from ..model.rules import Rules
    from ..studies.chunks import share_of
    from ..studies.results import overview

    prior, system = o.prior_of(flags, "grid"), None if truth is None else _truth(truth)
    n_arms = (system.n_arms if system else 8) if arms is None else arms
    length = o.length_of(flags)
    options = options_for(o.listed(learner) or ["thompson"], o.learner_options(flags))
    pairs = list(itertools.product(options, o.listed(policy) or ["whittle"]))
    for who, mapping in pairs:  # Refuse any bad pair before the first one runs.
        as_recipe(
            who,
            prior,
            Rules(n_arms, budget, length, **o.setting_of(flags)),
            mapping,
            flags["method"],
            **options[who],
        )

    folder, studies = Folder(out), {}
    with o.executor_of(scheduler) as executor, progress_bar("Running") as progress:
        for part, (who, mapping) in enumerate(pairs):
            studies[who, mapping] = found = tp.regret_study(
                prior, n_arms, budget, length, episodes, mapping, who, flags["method"], system,
                runs, seed, executor,
                checkpoint=checkpoint and checkpoint / f"{who}_{mapping}",
                progress=share_of(progress, part, len(pairs)),
                **options[who],
                **o.lengths(flags) | o.setting_of(flags),
            )  # fmt: skip
            folder.dataset(f"study_{who}_{mapping}.nc", found)
    rows = [{"learner": who, "policy": m, **overview(s)} for (who, m), s in studies.items()]
    if json:
        show_json({"runs": runs, "results": rows})
    else:
        cells = [[row["learner"], row["policy"], *_results(row)] for row in rows]
        titles = _RESULTS if length else _RESULTS | {"last_value": "last round"}
        show_table(["learner", "mapping", *titles.values(), "slope"], cells, left=2)
    figure = tp.plot_regret({", ".join(pair): found for pair, found in studies.items()})
    folder.figure("study.png", figure)
    folder.table("study.csv", _curves(studies, ["learner", "policy"]))
    folder.announce()


@o.sharing(o.MODEL_FLAGS, o.SETTING_FLAGS)
def calibrate(
    simulations: Annotated[int, Option(help="Systems to draw and fit.")] = 500,
    arms: o.ArmCount = 4,
    budget: o.Budget = 2,
    episode_length: o.Length = "25",
    episodes: o.Episodes = 4,
    ignore_gaps: Annotated[
        bool, Option("--ignore-gaps", help="Fit wrongly, as a control.")
    ] = False,
    out: o.Out = Path("results"),
    json: o.Json = False,
    seed: o.Seed = 0,
    policy: o.Policy = "whittle",
    scheduler: o.Scheduler = None,
    checkpoint: o.Checkpoint = None,
    **shared: Any,
) -> None:
    """Test an inference method by simulation-based calibration. By default: Beta prior, NUTS."""
    flags = locals() | shared
    prior = o.prior_of(flags, "grid" if flags["method"] == "exact" else "beta")
    size, folder = (arms, budget, o.length_of(flags), episodes), Folder(out)
    with o.executor_of(scheduler) as executor, progress_bar("Calibrating") as progress:
        result = tp.calibrate(
            prior, *size, policy, flags["method"], simulations, seed, executor,
            ignore_gaps=ignore_gaps, checkpoint=checkpoint, progress=progress,
            **o.lengths(flags) | o.setting_of(flags),
        )  # fmt: skip
    rows = result.table.reset_index().to_dict("records")
    if json:
        show_json({"passed": result.passed, "verdict": result.verdict, "quantities": rows})
    else:
        values = "p_value", "coverage_50", "coverage_90"
        cells = [[row["quantity"], *(number(row[name], 4) for name in values)] for row in rows]
        show_table(["quantity", "p-value", "50% covers", "90% covers"], cells)
        say(result.verdict)
    folder.figure("calibration.png", tp.plot_calibration(result))
    folder.dataset("calibration.nc", result.data)
    folder.announce()
