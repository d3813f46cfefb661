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


@settings(max_examples=300)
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
