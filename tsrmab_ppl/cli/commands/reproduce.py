"""`tsrmab reproduce`: the experiments of Jung and Tewari (2019)."""

from typing import TYPE_CHECKING

import tsrmab_ppl as tp

from .. import flags
from ..folder import OutputFolder
from ..notes import progress_bar
from ..printing import print_json, print_table, say
from ..regret_tables import result_cells, result_headings, stacked_curves

if TYPE_CHECKING:
    import pandas as pd

# K and N of the paper's Bayesian experiment, to which its theorem applies.
_N_ARMS = 8
_BUDGET = 3


def reproduce(
    runs: flags.Runs = 2000,
    seed: flags.Seed = 0,
    out: flags.Out = flags.DEFAULT_OUT,
    json: flags.Json = False,
) -> None:
    """Run both experiments of Jung and Tewari (2019), and draw the paper's four panels."""
    from ...plots.studies import plot_paper
    from ...studies.paper import EPISODE_LENGTH, EPISODES
    from ...studies.paper import reproduce as run_experiments

    folder = OutputFolder(out, ["paper.png", "paper.csv", "paper_curves.csv"])
    with progress_bar("Running six studies") as progress:
        reproduction = run_experiments(runs, seed, progress)

    bound = tp.regret_bound(_N_ARMS, _BUDGET, EPISODE_LENGTH, EPISODES)
    if json:
        results = reproduction.table.to_dict("records")
        print_json({"runs": runs, "results": results, "regret_bound": bound})
    else:
        trivial_bound = _BUDGET * EPISODE_LENGTH * EPISODES
        _print_results(reproduction.table, runs, bound, trivial_bound)

    studies = {
        (experiment, policy): study
        for experiment, studies_by_policy in reproduction.studies.items()
        for policy, study in studies_by_policy.items()
    }
    folder.write_figure("paper.png", plot_paper(reproduction))
    folder.write_table("paper.csv", reproduction.table)
    folder.write_table("paper_curves.csv", stacked_curves(studies, ["experiment", "policy"]))
    folder.announce()


def _print_results(table: "pd.DataFrame", runs: int, bound: float, trivial_bound: int) -> None:
    header = ["experiment", "mapping", "paper", *result_headings()]
    rows = [
        [result["experiment"], result["policy"], result["paper_value"], *result_cells(result)]
        for result in table.to_dict("records")
    ]
    print_table(header, rows, left_aligned=2)
    say()
    say(f"{runs:,} runs a row; ± is a standard error. 'paper' is its value for the benchmark.")
    say("The paper averaged 100 runs or more; 100 give a Bayesian value an error near 1.2.")
    say(f"The theorem bounds the Bayesian regret by {bound:,.0f}, which at this size")
    say(f"exceeds the trivial bound NT = {trivial_bound:,}.")
