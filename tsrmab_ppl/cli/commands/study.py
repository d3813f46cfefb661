"""`tsrmab study`: the regret of learners and policy mappings, by simulation."""

import itertools
from typing import TYPE_CHECKING, Annotated, Unpack

from typer import Option

import tsrmab_ppl as tp

from .. import flags
from ..arguments import (
    build_prior,
    dask_executor,
    learner_options,
    note_idle_warmup_of_runs,
    parse_episode_length,
    rule_options,
    sampler_options,
    split_commas,
)
from ..folder import OutputFolder
from ..notes import progress_bar
from ..printing import print_json, print_table
from ..regret_tables import result_cells, result_headings, stacked_curves

if TYPE_CHECKING:
    import xarray as xr

    from ...model.arms import Arms

# As in the paper's Bayesian experiment.
_DEFAULT_N_ARMS = 8
# An arm in `--truth` has the resting chain, then the active chain, `initial` and the error rates.
_VALID_PARAMETER_COUNTS = (2, 4, 5, 7)

ArmCount = Annotated[int | None, Option("--arms", "--n-arms", help="8, or as in --truth.")]
Truth = Annotated[
    str | None,
    Option(metavar="P01:P11,...", help="One fixed system. By default each run draws its own."),
]
Studies = dict[tuple[str, str], "xr.Dataset"]
"""By learner and policy mapping."""


@flags.with_groups(flags.ModelGroup, flags.RulesGroup)
def study(
    arms: ArmCount = None,
    budget: flags.Budget = 3,
    episode_length: flags.EpisodeLength = "50",
    episodes: flags.Episodes = 30,
    runs: flags.Runs = 100,
    truth: Truth = None,
    out: flags.Out = flags.DEFAULT_OUT,
    json: flags.Json = False,
    seed: flags.Seed = 0,
    policy: flags.Policies = None,
    learner: flags.Learners = None,
    resample_every: flags.ResampleEvery = None,
    optimism: flags.Optimism = None,
    refit_every: flags.RefitEvery = None,
    scheduler: flags.Scheduler = None,
    checkpoint: flags.Checkpoint = None,
    horizon: flags.Horizon = None,
    option: flags.LearnerOptions = None,
    **shared: Unpack[flags.Shared],
) -> None:
    """Compare the regret of learners and mappings. By default: the paper's Bayesian study."""
    from ...base.progress import share_of
    from ...control.catalogue import options_for
    from ...control.settings import as_learner_settings
    from ...model.rules import Rules

    prior = build_prior(shared, default="grid")
    true_arms = None if truth is None else _parse_truth(truth)
    n_arms = _count_arms(arms, true_arms)
    length = parse_episode_length(episode_length)
    method = shared["method"]
    learners = split_commas(learner) or ["thompson"]
    mappings = split_commas(policy) or ["whittle"]
    options_by_learner = options_for(
        learners,
        learner_options(
            option,
            resample_every=resample_every,
            optimism=optimism,
            refit_every=refit_every,
            horizon=horizon,
        ),
    )
    pairs = list(itertools.product(learners, mappings))

    # Refuse any bad pair before the first one runs.
    rules = Rules(n_arms, budget, length, **rule_options(shared))
    for learner_name, mapping in pairs:
        as_learner_settings(
            learner_name, prior, rules, mapping, method, **options_by_learner[learner_name]
        )

    note_idle_warmup_of_runs(shared, prior, n_arms)
    results = [f"study_{learner_name}_{mapping}.nc" for learner_name, mapping in pairs]
    folder = OutputFolder(out, [*results, "study.png", "study.csv"])
    studies: Studies = {}
    with dask_executor(scheduler) as executor, progress_bar("Running") as progress:
        for position, (learner_name, mapping) in enumerate(pairs):
            pair_name = f"{learner_name}_{mapping}"
            result = tp.regret_study(
                prior,
                n_arms,
                budget,
                length,
                episodes,
                policy=mapping,
                learner=learner_name,
                method=method,
                truth=true_arms,
                runs=runs,
                seed=seed,
                executor=executor,
                checkpoint=None if checkpoint is None else checkpoint / pair_name,
                progress=share_of(progress, position, len(pairs)),
                **options_by_learner[learner_name],
                **sampler_options(shared),
                **rule_options(shared),
            )
            folder.write_netcdf(f"study_{pair_name}.nc", result)
            studies[learner_name, mapping] = result

    if json:
        print_json({"runs": runs, "results": _overviews_as_json(studies)})
    else:
        _print_overviews(studies, unit="round" if length is None else "episode")
    studies_by_label = {", ".join(pair): result for pair, result in studies.items()}
    folder.write_figure("study.png", tp.plot_regret(studies_by_label))
    folder.write_table("study.csv", stacked_curves(studies, ["learner", "policy"]))
    folder.announce()


def _parse_truth(text: str) -> "Arms":
    try:
        by_arm = [[float(value) for value in arm.split(":")] for arm in text.split(",")]
        by_parameter = list(zip(*by_arm, strict=True))
    except ValueError:  # Not numbers, or not as many for every arm.
        by_parameter = []
    if len(by_parameter) not in _VALID_PARAMETER_COUNTS:
        raise ValueError(
            "--truth must list p01:p11[:active_p01:active_p11[:initial[:false_good:false_bad]]] "
            f"for each arm, such as 0.3:0.7,0.4:0.6, not {text!r}"
        )
    return tp.Arms(*by_parameter)


def _count_arms(requested: int | None, true_arms: "Arms | None") -> int:
    if requested is not None:
        return requested
    if true_arms is not None:
        return true_arms.n_arms
    return _DEFAULT_N_ARMS


def _overviews_as_json(studies: Studies) -> list[dict[str, object]]:
    from ...studies.regret.results import overview

    return [
        {"learner": learner, "policy": mapping, **overview(result)}
        for (learner, mapping), result in studies.items()
    ]


def _print_overviews(studies: Studies, unit: str) -> None:
    from ...studies.regret.results import overview

    rows = [
        [learner, mapping, *result_cells(overview(result))]
        for (learner, mapping), result in studies.items()
    ]
    print_table(["learner", "mapping", *result_headings(unit)], rows, left_aligned=2)
