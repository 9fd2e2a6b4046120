import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image

from chirpline import Cutout
from chirpline_plugins.sinks.chart import ticks
from chirpline_plugins.sinks.figure import draw, facts, layout
from chirpline_plugins.sinks.plots import Plots
from chirpline_plugins.sinks.rate_limit import RateLimit
from sinking import REFINED, SPECTRA, VOLTAGES, candidate, feed, opened

NOISE = np.random.default_rng(0).normal(size=(30, 2000))
CUTOUTS = {
    "sky": Cutout(np.where(NOISE[:, :30] > 2, np.nan, NOISE[:, :30]), (-1, 1), (-1, 1)),
    "dm_time": Cutout(NOISE, (1.4, 1.6), (250, 350)),
    "spectrum": Cutout(NOISE[:, :100], (1.45, 1.55), (1200, 1456)),
    "profile": Cutout(NOISE[0, :100], (1.45, 1.55)),
}
ODD = {
    "sky": Cutout(np.full((3, 3), np.nan), (-1, 1), (-1, 1)),
    "dm_time": Cutout(np.ones((1, 1)), (1.4, 1.6), (300, 300)),
    "profile": Cutout(np.array([0, np.nan, np.inf, 0]), (1.4, 1.6)),
    "a plugin's own": Cutout(NOISE, (0, 1)),
}


@pytest.mark.parametrize(("cutouts", "panels"), [(CUTOUTS, 4), ({}, 0), (ODD, 2)])
def test_each_cutout_that_shows_something_gets_a_panel(cutouts, panels, tmp_path):
    shown = candidate(cutouts=cutouts, columns=REFINED if panels == 4 else {}, injected=True)
    assert sum(map(len, layout(shown))) == panels
    feed(opened(Plots, tmp_path, telescope=r"$\nosuch{$"), shown, candidate(2.0, rejected="outside"))
    (path,) = (tmp_path / "plots").iterdir()
    assert path.name == f"{shown.name}.png"
    with Image.open(path) as image:
        assert np.asarray(image).std() > 10


def test_a_narrow_peak_survives_the_shrinking_and_lies_in_the_ring(tmp_path):
    values = NOISE.copy()
    values[7, 501] = 50
    cutouts = {"dm_time": Cutout(values, (1.45, 1.65), (275, 375))}
    draw(candidate(cutouts=cutouts), SPECTRA, "", tmp_path / "plot.png")
    with Image.open(tmp_path / "plot.png") as image:
        pixels = np.asarray(image)
    peak, ring = (np.argwhere((pixels == colour).all(axis=2)) for colour in ((253, 231, 37), (255, 59, 48)))
    assert peak.mean(axis=0) == pytest.approx(ring.mean(axis=0), abs=1.5)


def test_a_bracket_spans_the_band_in_which_the_pulse_was_measured(tmp_path):
    values = np.zeros((8, 10))
    values[1:3] = 1
    shown = candidate(
        cutouts={"spectrum": Cutout(values, (1.4, 1.6), (1200, 1456))}, low_mhz=1232, high_mhz=1296
    )
    draw(shown, SPECTRA, "", tmp_path / "plot.png")
    with Image.open(tmp_path / "plot.png") as image:
        pixels = np.asarray(image)
    pulse, mark = (
        np.nonzero((pixels == colour).all(axis=2))[0] for colour in ((253, 231, 37), (255, 59, 48))
    )
    assert (mark.min(), mark.max()) == pytest.approx((pulse.min(), pulse.max()), abs=2)
    assert "band      1232 to 1296 MHz" in facts(shown, SPECTRA, "")


@given(st.floats(-1e4, 1e4), st.floats(1e-4, 1e4))
def test_ticks_lie_in_their_range_and_say_where_they_are(low, span):
    marks = ticks(low, low + span)
    assert 2 <= len(marks) <= 7
    for value, label in marks:
        assert low - 1e-6 * span <= value <= low + span * (1 + 1e-6)
        assert float(label) == pytest.approx(value, abs=1e-6 * span)


def test_a_caveat_stands_beside_the_figures():
    assert "Caveat: cut short" in facts(candidate(caveat="cut\nshort"), VOLTAGES, "")
    assert not any("Caveat" in line for line in facts(candidate(), VOLTAGES, ""))


def test_a_storm_is_capped_and_counted_and_a_replay_draws_nothing(tmp_path, caplog):
    storm = [candidate(1 + index / 1000, snr=8.0 + index) for index in range(200)]
    sink = feed(opened(Plots, tmp_path, max_per_s=0.1), *storm)
    assert sink.counters == {"plots": 2, "plots_skipped": 198}
    assert {path.stem for path in (tmp_path / "plots").iterdir()} == {each.name for each in storm[-2:]}
    assert "max_per_s" in caplog.text
    assert feed(opened(Plots, tmp_path, max_per_s=0.1), *storm).counters["plots"] == 0


@given(st.lists(st.floats(0, 100), max_size=40), st.floats(0.01, 0.5))
def test_a_rate_limit_keeps_its_rate_whatever_other_methods_do(times_s, per_s):
    own = [candidate(time_s) for time_s in sorted(times_s)]
    alone, shared = RateLimit(per_s), RateLimit(per_s)
    granted = [each for each in own if alone.grant([each])]
    assert granted == [
        each for each in own if each in shared.grant([candidate(each.time_s, method="b"), each])
    ]
    assert bool(own) <= len(granted) <= per_s * 130 + 1
