"""What each release saved opens whole and plays on. A file that is not whole is refused."""

import json
import shutil

import numpy as np
import pytest
from released import FIXTURES, LEARNERS, SAVED_RUNS, STUDIES, play_on

pytestmark = [
    pytest.mark.saved_files,
    pytest.mark.filterwarnings("ignore::tsrmab_ppl.InferenceWarning"),
    pytest.mark.filterwarnings("error:The prior does not give"),
    pytest.mark.filterwarnings("ignore:.*was saved under other versions"),
]

# Releases side by side, so that they share compiled code.
SAVED_LEARNERS = sorted((name, release) for release in LEARNERS for name in LEARNERS[release])
SAVED_STUDIES = sorted((name, release) for release in STUDIES for name in STUDIES[release])


def load(release, name, path=None):
    case = LEARNERS[release][name]
    path = path or FIXTURES / release / f"{name}.npz"
    return case.cls.load(path, **case.own_functions())


@pytest.mark.parametrize(("name", "release"), SAVED_LEARNERS)
def test_a_saved_learner_plays_on_past_a_refit(name, release, tmp_path):
    case = LEARNERS[release][name]
    expected = json.loads((FIXTURES / release / f"{name}.json").read_text())
    load(release, name).save(tmp_path / "again.npz")
    learner = load(release, name, tmp_path / "again.npz")
    pulled = learner.history.pulled.reshape(-1, case.n_arms)[: case.saved_after]
    assert [np.flatnonzero(row).tolist() for row in pulled] == expected["before"]

    choices = play_on(learner, case)
    assert learner.history.pulled.sum() == 2 * (len(choices) + case.saved_after)
    # Until its next draw, even a sampling method acts on what was saved.
    on_saved_draw = -case.saved_after % case.episode_length if case.episode_length else 0
    rounds = len(choices) if case.exact else on_saved_draw
    assert choices[:rounds] == expected["after"][:rounds]


@pytest.mark.filterwarnings("ignore:The checkpoint folder")
@pytest.mark.parametrize(("name", "release"), SAVED_STUDIES)
def test_a_checkpoint_keeps_its_runs_and_adds_more(name, release, tmp_path):
    folder = shutil.copytree(FIXTURES / release / f"folder_{name}", tmp_path / "folder")
    first = dict(np.load(min(folder.glob("runs-0-*"))))
    result = STUDIES[release][name](runs=SAVED_RUNS + 1, checkpoint=folder)
    if name == "calibration":
        saved, kept = first["p01"], result["rank"].sel(quantity="p01")
    elif name == "tabular_calibration":
        saved, kept = first["ranks"][..., 0], result["rank"].isel(quantity=0)
    else:
        saved, kept = first["value"], result["value"]
    assert np.array_equal(kept[: len(saved)], saved) and np.isfinite(kept).all()
    assert len(kept) > SAVED_RUNS and ", " in result.attrs["tsrmab_ppl_version"]


def rewrite(source, path, change):
    """Copy an archive after `change(header, arrays)`, with its list of arrays kept true."""
    arrays = dict(np.load(source))
    header = json.loads(arrays.pop("header").tobytes())
    change(header, arrays)
    header["arrays"] = sorted(arrays)
    np.savez(path, header=np.frombuffer(json.dumps(header).encode(), np.uint8), **arrays)
    return path


@pytest.mark.parametrize(
    ("name", "release"),
    [("grid_ucb", "8c3e4d0"), ("quadrature_ucb", "8c3e4d0"), ("nuts", "8c3e4d0"),
     ("persistent_ucb", "today"), ("nuts", "today"), ("limits", "today")],
)  # fmt: skip
def test_every_missing_or_left_over_key_is_an_error(name, release, tmp_path):
    source, path = FIXTURES / release / f"{name}.npz", tmp_path / "changed.npz"
    if release == "today":
        release = "a7be236"
        load(release, name).save(source := tmp_path / "today.npz")
    # A round has a mask of who is available only if the user gave one.
    for key in set(np.load(source)) - {"header", "turn.available"}:
        rewrite(source, path, lambda _, arrays, key=key: arrays.pop(key))
        with pytest.raises(ValueError, match=f"is damaged: it lacks '{key}'"):
            load(release, name, path)
    changes = {
        "no use for 'state.more'": lambda _, arrays: arrays.update({"state.more": np.ones(1)}),
        "no use for 'more'": lambda header, _: header.update(more=1),
        "lacks 'generator'": lambda header, _: header.pop("generator"),
        "lacks 'chains'": lambda header, _: header["settings"].pop("chains"),
        "no use for 'haste'": lambda header, _: header["settings"].update(haste=1),
    }
    for message, change in changes.items():
        with pytest.raises(ValueError, match=message):
            load(release, name, rewrite(source, path, change))


def test_an_array_of_another_shape_is_an_error(tmp_path):
    def drop_an_arm(header, arrays):
        arrays["state.posterior.evidence"] = arrays["state.posterior.evidence"][1:]

    path = rewrite(FIXTURES / "a7be236" / "finite.npz", tmp_path / "changed.npz", drop_an_arm)
    with pytest.raises(ValueError, match=r"evidence' has shape \(3, 1, 2\), not \(4, 1, 2\)"):
        load("a7be236", "finite", path)


def test_a_chunk_that_lacks_a_result_is_an_error(tmp_path):
    folder = shutil.copytree(FIXTURES / "a7be236" / "folder_truth", tmp_path / "folder")
    chunk = next(folder.glob("runs-*"))
    rewrite(chunk, chunk, lambda _, arrays: arrays.pop("truth_weight"))
    with pytest.raises(ValueError, match="lacks 'truth_weight'"):
        STUDIES["a7be236"]["truth"](runs=SAVED_RUNS + 1, checkpoint=folder)
