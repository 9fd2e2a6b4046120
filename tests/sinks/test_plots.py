import matplotlib
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.image import imread

from chirpline import Cutout, sky
from chirpline_plugins.sinks.caption import caption
from chirpline_plugins.sinks.figure import CandidatePlot, draw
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


def panels(shown, stream=VOLTAGES):
    return {axes.get_label(): axes for axes in CandidatePlot(shown, stream, "").figure.axes}


def marks(axes):
    return {line.get_label(): line.get_xydata()[0] for line in axes.lines}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("cutouts", "names"), [(CUTOUTS, set(CUTOUTS)), ({}, set()), (ODD, {"dm_time", "profile"})]
)
def test_each_cutout_that_shows_something_gets_a_panel(cutouts, names, tmp_path):
    shown = candidate(cutouts=cutouts, columns=REFINED if cutouts is CUTOUTS else {}, injected=True)
    assert panels(shown).keys() & cutouts.keys() == names
    with matplotlib.rc_context({"text.usetex": True, "savefig.dpi": 10}):  # as a user's matplotlibrc may say
        feed(opened(Plots, tmp_path, telescope=r"$\nosuch{$ 天眼"), shown, candidate(2.0, rejected="outside"))
    (path,) = (tmp_path / "plots").iterdir()
    assert path.name == f"{shown.name}.png"
    assert imread(path).shape[:2] == (800, 1200) and imread(path)[..., :3].min() == 0


def test_a_narrow_peak_survives_the_shrinking_and_lies_in_the_ring(tmp_path):
    values = NOISE.copy()
    values[7, 501] = 50
    cutouts = {"dm_time": Cutout(values, (1.45, 1.65), (275, 375))}
    draw(candidate(cutouts=cutouts), SPECTRA, "", tmp_path / "plot.png")
    pixels = (imread(tmp_path / "plot.png")[..., :3] * 255).round()
    peak, ring = (np.argwhere((pixels == colour).all(axis=2)) for colour in ((253, 231, 36), (255, 59, 48)))
    assert peak.mean(axis=0) == pytest.approx(ring.mean(axis=0), abs=1.5)


def test_the_spectrum_of_the_pulse_stands_beside_the_band_in_which_it_was_found():
    values = np.zeros((8, 10))
    values[1:3, 3:7], values[6, 0] = 3, 9
    cutouts = {"spectrum": Cutout(values, (1.495, 1.505), (1200, 1456))}
    shown = candidate(cutouts=cutouts, low_mhz=1232, high_mhz=1296)
    spectrum, band = panels(shown, SPECTRA)["spectrum S/N"].patches
    snr, edges_mhz, _ = spectrum.get_data()
    assert snr == pytest.approx([0, 6, 6, 0, 0, 0, 0, 0], abs=1e-9)  # four bins of 3 sigma
    shaded_mhz = band.get_patch_transform().transform(band.get_path().vertices)[:, 1]
    assert set(shaded_mhz) == set(edges_mhz[[1, 3]]) == {1232, 1296}
    assert "found in   1232 to 1296 MHz" in caption(shown, SPECTRA, "")


def test_refined_values_stand_beside_those_of_the_search():
    az_deg, el_deg = sky.angles_deg(sky.direction(VOLTAGES, 1.501, np.radians([0.3, -0.2])))
    shown = candidate(cutouts=CUTOUTS, columns=REFINED | {"refined_az_deg": az_deg, "refined_el_deg": el_deg})
    drawn = panels(shown)
    dm_time, field = marks(drawn["dm_time"]), marks(drawn["sky"])
    assert [*dm_time["search"], *dm_time["refined"]] == pytest.approx([-1, 300, 0, 301.5])
    assert [*field["search"], *field["refined"]] == pytest.approx([0.0573, 0.1146, 0.3, -0.2], abs=1e-4)
    lines = [" ".join(line.split()) for line in caption(shown, VOLTAGES, "")]
    assert {"DM (pc/cm³) 300 301.5 ± 0.2", "RA (°) 70.1000 70.2000 ± 0.003", "width (ms) 4 3"} <= set(lines)
    assert "ICRS 04:40:48.00 -50:12:00.0" in lines


def test_doubts_stand_beside_the_figures():
    doubtful = candidate(caveat="cut\nshort", columns={"refined_status": "skipped: no voltages"})
    assert caption(doubtful, VOLTAGES, "")[-2:] == ["Refined: skipped: no voltages", "Caveat: cut short"]
    assert not any("Caveat" in line or "efined" in line for line in caption(candidate(), VOLTAGES, ""))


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


def test_plots_stop_while_their_disk_budget_is_spent(tmp_path, monkeypatch):
    monkeypatch.setattr("chirpline_plugins.sinks.disk_budget._RECOUNT_S", 0)
    sink = feed(opened(Plots, tmp_path, max_gb=1e-6), candidate(1.0), candidate(2.0))
    (drawn,) = (tmp_path / "plots").iterdir()
    assert (sink.counters["plots_over_budget"], sink.status()) == (1, {"spent_budget": "sinks.plots.max_gb"})
    drawn.unlink()
    assert sink.status() == {} and feed(sink, candidate(3.0)).counters["plots"] == 2
