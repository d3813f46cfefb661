"""`tsrmab calibrate`: simulation-based calibration of an inference method."""

from typing import Annotated, Unpack

from typer import Option

import tsrmab_ppl as tp

from .. import flags
from ..arguments import (
    build_prior,
    dask_executor,
    note_idle_warmup_of_runs,
    parse_episode_length,
    rule_options,
    sampler_options,
)
from ..folder import OutputFolder
from ..notes import progress_bar
from ..printing import format_number, print_columns, print_json, records, say

Simulations = Annotated[int, Option(help="Systems to draw and fit.")]
ArmCount = Annotated[int, Option("--arms", "--n-arms", help="The number of arms.")]
IgnoreGaps = Annotated[bool, Option("--ignore-gaps", help="Fit wrongly, as a control.")]
Entry = Annotated[str, Option("--entry", help="given starts arms away from a stationary draw.")]

_HEADINGS = {"p_value": "p-value", "coverage_50": "50% covers", "coverage_90": "90% covers"}


@flags.with_groups(flags.ModelGroup, flags.RulesGroup)
def calibrate(
    simulations: Simulations = 500,
    arms: ArmCount = 4,
    budget: flags.Budget = 2,
    episode_length: flags.EpisodeLength = "25",
    episodes: flags.Episodes = 4,
    ignore_gaps: IgnoreGaps = False,
    out: flags.Out = flags.DEFAULT_OUT,
    json: flags.Json = False,
    seed: flags.Seed = 0,
    policy: flags.Policy = "whittle",
    scheduler: flags.Scheduler = None,
    checkpoint: flags.Checkpoint = None,
    start: Entry = "stationary",
    **shared: Unpack[flags.Shared],
) -> None:
    """Test an inference method by simulation-based calibration. By default: Beta prior, NUTS."""
    # The exact method needs a finite prior.
    prior = build_prior(shared, default="grid" if shared["method"] == "exact" else "beta")
    length = parse_episode_length(episode_length)
    folder = OutputFolder(out, ["calibration.png", "calibration.nc"])
    note_idle_warmup_of_runs(shared, prior, arms)

    with dask_executor(scheduler) as executor, progress_bar("Calibrating") as progress:
        result = tp.calibrate(
            prior,
            n_arms=arms,
            budget=budget,
            episode_length=length,
            episodes=episodes,
            policy=policy,
            method=shared["method"],
            simulations=simulations,
            seed=seed,
            executor=executor,
            ignore_gaps=ignore_gaps,
            checkpoint=checkpoint,
            progress=progress,
            entry=start,
            **sampler_options(shared),
            **rule_options(shared),
        )

    table = result.table
    if json:
        print_json(
            {"passed": result.passed, "verdict": result.verdict, "quantities": records(table)}
        )
    else:
        columns = {"quantity": table.index}
        for name, heading in _HEADINGS.items():
            columns[heading] = [format_number(value, digits=4) for value in table[name]]
        print_columns(columns)
        say(result.verdict)
    folder.write_figure("calibration.png", tp.plot_calibration(result))
    folder.write_netcdf("calibration.nc", result.data)
    folder.announce()
