"""`tsrmab replay`: how a learner would have done on a trace of every arm."""

from typing import TYPE_CHECKING, Unpack

import tsrmab_ppl as tp

from .. import flags
from ..arguments import (
    learner_options,
    note_idle_warmup_of_runs,
    parse_episode_length,
    rule_options,
    sampler_options,
)
from ..folder import OutputFolder
from ..inputs import read_inputs
from ..notes import collected_notes, note, progress_bar
from ..printing import format_number, print_json, print_table

if TYPE_CHECKING:
    from ...studies.replay import Replay


@flags.with_groups(flags.ModelGroup, flags.RulesGroup, flags.LogGroup)
def replay(
    log: flags.Log,
    budget: flags.Budget,
    episode_length: flags.EpisodeLength = "none",
    out: flags.Out = flags.DEFAULT_OUT,
    json: flags.Json = False,
    seed: flags.Seed = 0,
    policy: flags.Policy = "whittle",
    learner: flags.Learner = "thompson",
    resample_every: flags.ResampleEvery = None,
    optimism: flags.Optimism = None,
    refit_every: flags.RefitEvery = None,
    horizon: flags.Horizon = None,
    option: flags.LearnerOptions = None,
    **shared: Unpack[flags.Shared],
) -> None:
    """Run a learner over a full trace, showing it only what it pulls. By default: grid prior."""
    length = parse_episode_length(episode_length)
    with collected_notes() as notes:
        inputs = read_inputs(log, length, shared, default_prior="grid")
    n_episodes, rounds_per_episode, _ = inputs.history.shape
    if n_episodes > 1:  # The trace may have its own column of episodes.
        length = rounds_per_episode
    folder = OutputFolder(out, ["replay.png", "replay.csv"], log)
    note_idle_warmup_of_runs(shared, inputs.prior, inputs.history.n_arms)

    with progress_bar("Replaying") as progress:
        result = tp.replay(
            inputs.history,
            inputs.prior,
            budget,
            length,
            policy=policy,
            learner=learner,
            method=shared["method"],
            seed=seed,
            progress=progress,
            **learner_options(
                option,
                resample_every=resample_every,
                optimism=optimism,
                refit_every=refit_every,
                horizon=horizon,
            ),
            **sampler_options(shared),
            **rule_options(shared),
        )

    if result.blank:
        # Two significant digits. Formatting twice writes 100 and not 1e+02.
        percent = float(f"{100 * result.blank:.2g}")
        note(f"{percent:g}% of the trace has no reading; a pull there earns nothing.")
    if json:
        print_json(
            {
                "reward_per_pull": result.reward_per_pull,
                "best_fixed_in_hindsight": result.best_fixed_in_hindsight,
                "random": result.random,
                "best_fixed_arms": result.best_fixed_arms,
                "blank": result.blank,
                "simple_rules": result.simple_rules,
                **notes.for_json,
            }
        )
    else:
        _print_rewards(result, f"{learner}, {policy}")
    folder.write_figure("replay.png", tp.plot_replay(result))
    folder.write_table("replay.csv", result.rounds.join(result.simple_rounds).reset_index())
    folder.announce()


def _print_rewards(result: "Replay", learner_label: str) -> None:
    rewards = {
        learner_label: result.reward_per_pull,
        **result.simple_rules,
        "random": result.random,
        "best fixed in hindsight": result.best_fixed_in_hindsight,
    }
    rows = [[name, format_number(reward, digits=4)] for name, reward in rewards.items()]
    print_table(["", "reward per pull"], rows)
