import copy
import json
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from oracles import FIXED, full_trace, play

import tsrmab_ppl as tp

GRID, BETA = tp.GridPrior(), tp.BetaPrior(p11=(2, 1))
TRACE = full_trace(FIXED, 60)
FIXTURES = Path(__file__).parents[1] / "fixtures"


@pytest.mark.parametrize(
    ("kind", "prior", "length", "options"),
    [
        (tp.ThompsonSampler, GRID, 7, {}),
        (tp.ThompsonSampler, GRID, None, {}),
        (tp.ThompsonSampler, GRID, 7, {"resample_every": 3, "policy": "optimal"}),
        (tp.ThompsonSampler, tp.GridPrior([0.3, 0.8], [1, 2], True, True), 7, {}),
        pytest.param(tp.ThompsonSampler, BETA, 7, {}, marks=pytest.mark.long),
        (tp.ThompsonSampler, BETA, None, {"method": "quadrature"}),
        (tp.BayesUCB, GRID, 7, {"optimism": 2}),
        pytest.param(tp.BayesUCB, BETA, None, {"refit_every": 9}, marks=pytest.mark.long),
    ],
)
def test_saving_at_random_moments_changes_no_choice(kind, prior, length, options, tmp_path):
    steady, stopped = (
        kind(prior, 4, 2, length, seed=3, arm_names=list("abcd"), **options) for _ in range(2)
    )
    rng, path = np.random.default_rng(0), tmp_path / "state"

    def maybe_reload(learner):
        if rng.random() < 0.7:
            return learner
        learner.save(path)
        return kind.load(path)

    for state, expected in zip(TRACE, play(steady, TRACE), strict=True):
        stopped = maybe_reload(stopped)
        assert stopped.select().tolist() == expected
        stopped = maybe_reload(stopped)
        stopped.observe(state[expected])
    assert np.array_equal(stopped.history.rewards, steady.history.rewards, equal_nan=True)
    assert stopped.history.arm_names == tuple("abcd")
    assert stopped.diagnostics.equals(steady.diagnostics)


def test_own_functions_are_passed_again(tmp_path):
    def policy(arms, belief):
        return -belief

    sampler = tp.ThompsonSampler(GRID, 4, 2, 7, policy)
    play(sampler, TRACE[:3])
    sampler.save(tmp_path / "state")
    with pytest.raises(ValueError, match="pass it as policy="):
        tp.ThompsonSampler.load(tmp_path / "state")
    with pytest.raises(ValueError, match="was saved with prior GridPrior"):
        tp.ThompsonSampler.load(tmp_path / "state", prior=BETA, policy=policy)
    with pytest.warns(UserWarning, match="does not give the priorities"):
        tp.ThompsonSampler.load(tmp_path / "state", policy=lambda arms, belief: belief)
    with pytest.raises(FileNotFoundError, match="No such folder"):
        sampler.save(tmp_path / "missing" / "state")
    with pytest.raises(ValueError, match=r"use ThompsonSampler\.load"):
        tp.BayesUCB.load(tmp_path / "state")
    assert play(tp.ThompsonSampler.load(tmp_path / "state", policy=policy), TRACE) == play(
        sampler, TRACE
    )


@pytest.mark.parametrize("name", ["thompson_grid", "thompson_beta", "bayes_ucb"])
@pytest.mark.parametrize("version", [1, 2])
def test_every_format_still_opens(name, version):
    expected = json.loads((FIXTURES / f"format{version}.json").read_text())[name]
    kind = tp.BayesUCB if name == "bayes_ucb" else tp.ThompsonSampler
    learner = kind.load(FIXTURES / f"format{version}_{name}.npz")
    assert np.nan_to_num(learner.history.rewards, nan=-1).tolist() == expected["rewards"]
    assert play(learner, np.array(expected["states"])) == expected["choices"]


def test_damaged_and_newer_files_are_refused(tmp_path):
    whole, path = (FIXTURES / "format1_thompson_grid.npz").read_bytes(), tmp_path / "state.npz"
    flipped = whole[:300] + bytes([whole[300] ^ 1]) + whole[301:]
    for content in (b"", b"round,arm\n", whole[: len(whole) // 2], flipped):
        path.write_bytes(content)
        with pytest.raises(ValueError, match=r"state\.npz is damaged"):
            tp.ThompsonSampler.load(path)
    header = json.dumps({"kind": "controller", "format": 99}).encode()
    np.savez(path, header=np.frombuffer(header, np.uint8))
    with pytest.raises(ValueError, match=r"format 99.*upgrade"):
        tp.ThompsonSampler.load(path)


@pytest.mark.slow
def test_a_kill_during_save_leaves_the_previous_file(tmp_path):
    script = """
import os, signal, numpy as np, tsrmab_ppl as tp
sampler = tp.ThompsonSampler(tp.GridPrior(), 2, 1, 5)
sampler.observe([1], arms=[0])
sampler.save("state")
sampler.observe([1], arms=[1])
def half_written(file, **arrays):
    file.write(b"PK half a file")
    file.flush()
    os.kill(os.getpid(), signal.SIGKILL)
np.savez_compressed = half_written
sampler.save("state")
"""
    assert subprocess.run([sys.executable, "-c", script], cwd=tmp_path).returncode == -9
    assert tp.ThompsonSampler.load(tmp_path / "state").history.n_pulls == 1


def test_saving_keeps_the_mode_of_the_file(tmp_path):
    learner, path = tp.ThompsonSampler(GRID, 2, 1, 5), tmp_path / "state"
    learner.save(path)
    for mode in (0o600, 0o664):
        path.chmod(mode)
        learner.save(path)
        assert path.stat().st_mode & 0o777 == mode


@pytest.mark.parametrize("kind", [tp.ThompsonSampler, tp.BayesUCB])
@pytest.mark.parametrize("policy", ["whittle", lambda arms, belief: belief * arms.p11])
def test_a_pickled_or_copied_learner_makes_the_same_choices(kind, policy):
    learner = kind(GRID, 4, 2, 7, policy)
    play(learner, TRACE[:10])
    twins = pickle.loads(pickle.dumps(learner)), copy.copy(learner)
    expected = play(learner, TRACE)
    assert all(play(twin, TRACE) == expected for twin in twins)
