"""Random panels, written in random ways, are read back or else come with the reason why not."""

import re

import numpy as np
import pandas as pd
from hypothesis import given, settings
from hypothesis import strategies as st

import tsrmab_ppl as tp

STEPS = {"10 minutes": 600, "hour": 3600, "6 hours": 21_600, "day": 86_400, "week": 604_800}
FORMATS = {
    "iso": lambda t: {"time": t.strftime("%Y-%m-%d %H:%M:%S")},
    "zone": lambda t: {"time": t.tz_localize("UTC").tz_convert("Australia/Adelaide").astype(str)},
    "named": lambda t: {"time": t.strftime("%d %b %Y %I:%M:%S %p")},
    "seconds": lambda t: {"timestamp": t.as_unit("s").astype("int64")},
    "milliseconds": lambda t: {"timestamp": t.as_unit("ms").astype("int64")},
    "two columns": lambda t: {"date": t.strftime("%Y-%m-%d"), "time": t.strftime("%H:%M:%S")},
    "dates": lambda t: {"date": t.strftime("%Y-%m-%d")},
    "iso weeks": lambda t: {"week": t.strftime("%G-W%V")},
    "year and week": lambda t: {"year": t.strftime("%G"), "week": t.strftime("%V")},
}
ONLY_FOR = {"dates": ("day", "week"), "iso weeks": ("week",), "year and week": ("week",)}


@st.composite
def logs(draw):
    spelling = draw(st.sampled_from(list(FORMATS)))
    step = draw(st.sampled_from(ONLY_FOR.get(spelling, list(STEPS))))
    layout = draw(st.sampled_from(["long", "shuffled", "wide", "transposed"]))
    jitter, offset = (
        draw(st.sampled_from([0, 0.002, 0.05, 0.2])),
        draw(st.sampled_from([0, 0.001, 0.2])),
    )
    density, rng = (
        draw(st.sampled_from([1, 0.7, 0.3])),
        np.random.default_rng(draw(st.integers(0, 2**32))),
    )
    shape = rng.integers(8, 40), rng.integers(1, 6)
    panel = np.where(rng.random(shape) < density, rng.integers(2, size=shape), np.nan)
    panel[0], panel[1, 0], panel[-1, 0] = 1, 0, 0

    late = rng.uniform(-jitter, jitter, shape) + offset * np.arange(shape[1])
    if spelling in ONLY_FOR:
        late *= spelling == "dates" and step == "week"
    start = pd.Timestamp("2026-01-05") + pd.Timedelta(days=int(rng.integers(730)))
    seconds = np.round((np.arange(shape[0])[:, None] + late) * STEPS[step])
    names = [f"site {k}" for k in range(shape[1])]

    def stamps(seconds):
        return pd.DataFrame(FORMATS[spelling](start + pd.to_timedelta(seconds, "s")))

    if layout in ("long", "shuffled"):
        t, k = np.nonzero(~np.isnan(panel))
        frame = stamps(seconds[t, k]).assign(site=np.array(names)[k], outcome=panel[t, k])
        frame = frame.sample(frac=1, random_state=0) if layout == "shuffled" else frame
    else:
        frame = stamps(seconds[:, 0]).join(pd.DataFrame(panel, columns=names))
        if layout == "transposed" and frame.shape[1] == shape[1] + 1:
            frame = frame.set_index(frame.columns[0]).T.rename_axis("site").reset_index()
    clear = (
        density == 1 and jitter <= 0.05 and offset < 0.2 and (spelling != "dates" or not late.any())
    )
    return panel, frame.to_csv(index=False), clear


@settings(max_examples=80)
@given(logs())
def test_a_panel_is_read_back_or_the_doubt_is_named(tmp_path_factory, log):
    panel, content, clear = log
    path = tmp_path_factory.getbasetemp() / "panel.csv"
    path.write_text(content)
    try:
        history = tp.read_log(path)
    except ValueError as error:
        assert not clear and "--step" in str(error)
        return
    if history.shape[1:] != panel.shape or not np.array_equal(history.rewards[0], panel, True):
        assert not clear and re.search(r"give (its )?--step", " ".join(history.notes))


DECOYS = {
    "id": lambda log, rng: np.arange(len(log)) + 1,
    "Unnamed: 0": lambda log, rng: np.arange(len(log)),
    "clinic": lambda log, rng: rng.choice(["north", "south"], len(log)),
    "site": lambda log, rng: "north",
    "outcome": lambda log, rng: np.where(
        log["called"] == "yes", rng.integers(2, size=len(log)), None
    ),
    "status": lambda log, rng: rng.integers(2, size=len(log)),
    "minutes": lambda log, rng: rng.integers(60, size=len(log)),
}


@st.composite
def event_logs(draw):
    """Readings at a step, and calls as rows of their own, later in their rounds."""
    spelling = draw(st.sampled_from([name for name in FORMATS if "week" not in name]))
    step = draw(st.sampled_from(ONLY_FOR.get(spelling, list(STEPS))))
    jitter = draw(st.sampled_from([0, 0.002, 0.05])) if spelling != "dates" else 0
    density = draw(st.sampled_from([1, 0.7]))
    decoys = draw(st.lists(st.sampled_from(list(DECOYS)), unique=True, max_size=3))
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    shape = rng.integers(8, 30), rng.integers(2, 6)
    panel = np.where(rng.random(shape) < density, rng.integers(2, size=shape), np.nan)
    panel[0], panel[1, 0], panel[-1, 0] = 1, 0, 0
    calls = rng.random(shape) < 0.3
    start = pd.Timestamp("2026-01-05") + pd.Timedelta(days=int(rng.integers(730)))
    names = np.array([f"m{k}" for k in range(shape[1])])

    def rows(cells, delay, **columns):
        t, k = np.nonzero(cells)
        seconds = np.round((t + delay[t, k]) * STEPS[step])
        stamps = pd.DataFrame(FORMATS[spelling](start + pd.to_timedelta(seconds, "s")))
        return stamps.assign(member=names[k], **columns)

    # A day or longer begins at midnight, so stamp its readings and calls well within it.
    opens = 0.1 if step == "day" else 0.05 if step == "week" else 0
    read, in_step = ~np.isnan(panel), rng.uniform(-jitter, jitter, shape)
    readings = rows(
        read, opens + in_step / 2, engaged=panel[read], called=draw(st.sampled_from(["", "no"]))
    )
    log = pd.concat([readings, rows(calls, opens + rng.uniform(0.15, 0.7, shape), called="yes")])
    log = log.sample(frac=1, random_state=0).reset_index(drop=True)
    for name in decoys:
        log.insert(rng.integers(log.shape[1]), name, DECOYS[name](log, rng))
    clear = density == 1 and "status" not in decoys
    return panel, calls, log.to_csv(index=False), clear


@settings(max_examples=80)
@given(event_logs())
def test_an_event_log_is_read_back_or_the_doubt_is_named(tmp_path_factory, log):
    panel, calls, content, clear = log
    path = tmp_path_factory.getbasetemp() / "events.csv"
    path.write_text(content)
    try:
        history = tp.read_log(path, action="called")
    except ValueError as error:
        assert not clear and re.search("--step|choose with --reward", str(error))
        return
    is_same = np.array_equal(history.rewards[0], panel, True)
    if not (is_same and np.array_equal(history.pulled[0], calls)):
        assert not clear and re.search(r"give (its )?--step", " ".join(history.notes))
