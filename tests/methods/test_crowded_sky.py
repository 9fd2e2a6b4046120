"""Several pulses, interference and sources outside the field."""

import pytest

from searches import BEAM_DEG, METHODS, TREES, WHOLE_BAND, Search, apart_deg, pulse

ELSEWHERE = {"offset_deg": 0.5, "bearing_deg": 300.0}


def test_bursts_three_widths_apart_stay_two():
    search = Search(TREES, source={"pulses": [pulse(), pulse(time_s=0.156, snr=40.0)]})
    for method in TREES:
        assert [found.time_s for found in search.found[method]] == pytest.approx([0.15, 0.156], abs=6e-4)


@pytest.mark.parametrize("second", [{}, {"time_s": 0.158, "dm": 70.0}], ids=["same track", "overlapping"])
def test_pulses_from_two_directions_stay_two(second):
    search = Search(source={"pulses": [pulse(), pulse(snr=70.0, bearing_deg=200.0, **second)]})
    for method in METHODS:
        by_snr = sorted(search.found[method], key=lambda found: -found.snr)
        for found, true in zip(by_snr, sorted(search.truth, key=lambda true: -true.snr), strict=True):
            assert apart_deg(found, true) < 0.15 * BEAM_DEG, method


@pytest.mark.slow
def test_every_pulse_of_a_train_is_found_once_across_chunks():
    """A pulse is in the band for a quarter of the time, the most that the whole-band methods allow."""
    search = Search(source={"duration_s": 0.9, "pulses": [pulse(time_s=0.05 + 0.095 * n) for n in range(9)]})
    for method in METHODS:
        times_s = [found.time_s for found in search.found[method]]
        assert times_s == pytest.approx([true.time_s for true in search.truth], abs=0.003), method


def test_interference_neither_gives_candidates_nor_hides_the_pulse():
    faults = {
        "carriers": [{"mhz": 330.31, "power": 1.0}, {"mhz": 329.4, "power": 0.05}],
        "bursts": [
            {"time_s": 0.05, "width_s": 0.001, "power": 5.0},
            {"time_s": 0.3, "width_s": 0.003, "power": 0.5},
        ],
        "steady": [{"power": 0.01, **ELSEWHERE}],
        "gain_spread": 0.5,
    }
    clean, dirty = Search(source={"dead_antennas": [2]}), Search(source=faults | {"dead_antennas": [2]})
    for method in METHODS:
        (found,), (undisturbed,) = dirty.found[method], clean.found[method]
        assert found.snr > 0.8 * undisturbed.snr, method
        assert apart_deg(found, dirty.truth[0]) < 0.15 * BEAM_DEG, method


def test_a_small_array_with_dead_antennas_still_gives_the_position():
    search = Search(source={"dead_antennas": [0, 3, 4]})
    for method in METHODS:
        (found,) = search.found[method]
        assert found.caveat is None and apart_deg(found, search.truth[0]) < 0.15 * BEAM_DEG, method


def test_a_burst_is_masked_while_a_bright_pulse_is_in_the_band():
    bursts = [{"time_s": 0.17, "width_s": 0.001, "power": 2.0}]
    search = Search(source={"bursts": bursts, "pulses": [pulse(snr=500.0, dm=75.0)]})
    for method in METHODS:
        (found,) = search.found[method]
        assert found.time_s == pytest.approx(0.15, abs=0.003), method
        assert search.flagged_share(method, 0.1698, 0.1702) > 0.7, method


def test_a_steady_source_that_doubles_the_noise_of_its_beam_gives_no_candidate():
    search = Search(source={"steady": [{"power": 0.2, **ELSEWHERE}], "pulses": [pulse(snr=200.0)]})
    assert {method: len(search.found[method]) for method in METHODS} == dict.fromkeys(METHODS, 1)


def test_an_unmasked_undispersed_burst_is_rejected_with_its_reason():
    search = Search(
        pointing={"azimuth_deg": 0.0, "elevation_deg": 90.0},
        conditioning={"excise": False},
        source={"pulses": [], "bursts": [{"time_s": 0.2, "width_s": 0.001, "power": 0.5}]},
    )
    for method in METHODS:
        assert not search.found[method]
        assert search.rejected[method][0].rejected in ("undispersed", "below the searched DMs")


@pytest.mark.parametrize("width_s", [0.001, 0.008])
def test_a_bright_pulse_is_not_masked_even_when_it_is_wider_than_its_sweep(width_s):
    search = Search(["fourier-tree"], source={"pulses": [pulse(snr=3000.0, dm=22.0, width_s=width_s)]})
    assert search.flagged_share("fourier-tree", 0.14, 0.17) < 0.02
    assert search.found["fourier-tree"][0].snr > 2100


@pytest.mark.slow
def test_a_bright_pulse_leaves_no_ghost_in_the_steady_mean():
    """A median of each product would put one at three times the offset, on the other side."""
    search = Search(
        ["fourier-tree"],
        telescope={"antennas": {"count": 24}},
        source={"pulses": [pulse(time_s=0.2, snr=5000.0, width_s=0.008, offset_deg=0.2)]},
        conditioning={"channels": 256},
    )
    assert (len(search.found["fourier-tree"]), search.rejected["fourier-tree"]) == (1, [])


def test_a_source_outside_the_radius_is_never_placed_inside():
    search = Search(source={"pulses": [pulse(offset_deg=1.3, snr=200.0)]})
    for method in [*WHOLE_BAND, "chirpolator-subband", "fourier-tree"]:
        (rejected,) = search.rejected[method]
        assert (search.found[method], rejected.rejected) == ([], "outside the searched radius")
        assert apart_deg(rejected, search.truth[0]) < 0.1 * BEAM_DEG
    # Beams cannot look outside their field, but they can tell that no source inside fits.
    (found,) = search.found["direct-tree"]
    assert (found.az_deg, found.caveat) == (None, "no point source in the field fits")


@pytest.mark.parametrize("antennas", [8, 16])
@pytest.mark.slow
def test_an_uncalibrated_array_gives_the_pulse_once_and_no_position(antennas):
    source = {"phase_error_deg": 90.0, "pulses": [pulse(snr=400.0)]}
    search = Search(source=source, telescope={"antennas": {"count": antennas}})
    for method in METHODS:
        (found,) = search.found[method]
        assert found.ra_deg is None and found.caveat


def test_a_sweep_that_runs_off_the_end_says_so():
    search = Search(source={"pulses": [pulse(time_s=0.392, snr=300.0)]})
    for method in METHODS:
        (found,) = search.found[method]
        assert found.time_s == pytest.approx(0.392, abs=0.002)
        assert "outside the recording" in found.caveat
