"""The simulator against closed forms and brute force. Nothing here uses its helpers, or `chirpline.sky`."""

import tracemalloc

import numpy as np
import pytest
from scipy import ndimage, stats

import chirpline
from beams import (
    LIGHT,
    beam_power,
    dynamic_spectrum,
    horizontal,
    matched_snr,
    record,
    shaped_template,
    sky_frequencies,
    voltages,
)
from scenes import PULSE, TRACKED, scene, truth


def test_noise_is_white_gaussian_and_independent():
    _, block, _ = record(scene(source={"pulses": [], "duration_s": 0.1, "polarisations": 2}))
    parts = np.moveaxis(block.data, 1, -1).reshape(32, -1).astype(float)
    error = parts.shape[1] ** -0.5
    assert abs(parts.mean()) < 4 * 12 * parts.size**-0.5
    assert parts.var() == pytest.approx(144 + 1 / 12, rel=3e-3)
    assert abs(stats.kurtosis(parts.ravel())) < 0.01
    assert np.abs(np.corrcoef(parts) - np.eye(32)).max() < 4.5 * error
    assert np.abs(np.corrcoef(parts**2) - np.eye(32)).max() < 4.5 * error
    # Every lag between two antennas, and within one: a shared or repeating sequence would stand out.
    spectra = np.fft.rfft(parts[[0, 4]] / parts.std())
    lags = np.fft.irfft(spectra[0] * spectra.conj()) / parts.shape[1]
    assert np.abs(lags[:, 1:]).max() < 5.5 * error


@pytest.mark.parametrize(
    "source",
    [
        {},
        {"channels": 16, "polarisations": 2},
        {"centre_mhz": 100.0, "pulses": [PULSE | {"dm": 12.0, "time_s": 0.05}]},  # 0.2 s: many tiles
        {"dead_antennas": [1, "ant05"], "gain_spread": 0.3},
    ],
)
def test_a_dedispersed_beam_has_the_pulse_at_its_time_width_and_snr(source):
    stream, block, (pulse,) = record(scene(source=source))
    power = beam_power(stream, block, pulse)
    assert matched_snr(stream, power, pulse) == pytest.approx(100, abs=8)
    times_s = np.arange(len(power)) / stream.sample_rate_hz - pulse.time_s
    near = np.abs(times_s) < 1.2 * pulse.width_s
    excess = power[near] - np.mean(power[~near])
    assert abs(np.average(times_s[near], weights=excess)) < 0.03 * pulse.width_s
    sigma_s = np.sqrt(np.average(times_s[near] ** 2, weights=excess))
    assert 2.3548 * sigma_s == pytest.approx(pulse.width_s, rel=0.08)


def test_a_narrow_pulse_follows_the_inverse_square_law_coherently():
    # Across this band the law departs from a straight line by a hundred widths.
    pulse = PULSE | {"time_s": 0.005, "dm": 2.0, "width_s": 1e-5, "snr": 100.0}
    source = {"centre_mhz": 150.0, "bandwidth_mhz": 8.0, "duration_s": 0.05, "pulses": [pulse]}
    stream, block, (true,) = record(scene(source=source))
    assert matched_snr(stream, beam_power(stream, block, true), true) == pytest.approx(100, rel=0.3)


@pytest.mark.parametrize("channels", [1, 16])
def test_a_pulse_has_its_spectrum_its_tail_and_their_matched_snr(channels):
    # The top of the band cuts this spectrum.
    shape = {"centre_mhz": 330.7, "fwhm_mhz": 0.5, "scattering_s": 0.012, "snr": 300.0}
    stream, block, (pulse,) = record(scene(source={"channels": channels, "pulses": [PULSE | shape]}))
    assert (pulse.low_mhz, pulse.high_mhz) == pytest.approx((330.45, 330.95))
    excess, template = dynamic_spectrum(stream, block, pulse), shaped_template(stream, PULSE | shape)
    assert np.vdot(template, excess) / np.linalg.norm(template) == pytest.approx(300, rel=0.05)
    for axis in (0, 1):
        measured, expected = (cells[280:380, 32:].sum(axis=axis) for cells in (excess, template))
        np.testing.assert_allclose(
            measured.cumsum() / measured.sum(), expected.cumsum() / expected.sum(), atol=0.03
        )


def test_a_vanishing_tail_and_a_very_wide_spectrum_change_nothing():
    def samples(**shape):
        return record(scene(source={"duration_s": 0.2, "pulses": [PULSE | shape]}))[1].data.astype(int)

    assert np.abs(samples(scattering_s=1e-300, centre_mhz=330.0, fwhm_mhz=1e6) - samples()).mean() < 1e-3


def test_low_frequencies_come_later():
    pulse = PULSE | {"snr": 1000.0, "offset_deg": 0.0}
    stream, block, _ = record(scene(source={"channels": 8, "pulses": [pulse]}))
    power = (np.abs(voltages(block)) ** 2).sum(axis=(0, 3))
    arrivals_s = ndimage.gaussian_filter1d(power[:50_000], 300, axis=0).argmax(axis=0) / stream.sample_rate_hz
    centres_ghz = 0.329125 + 0.00025 * np.arange(8)
    np.testing.assert_allclose(arrivals_s, 0.15 + 4.148808e-3 * 50 * (centres_ghz**-2 - 0.331**-2), atol=3e-4)


@pytest.mark.parametrize("channels", [1, 4])
def test_the_wave_reaches_an_antenna_earlier_by_its_projection(channels):
    source = {"pulses": [], "steady": [{"power": 2.0}], "duration_s": 0.05, "channels": channels}
    telescope = {"antennas": {"max_baseline_m": 3000, "relief_m": 50}}
    stream, block, _ = record(scene(source=source, telescope=telescope))
    spectra = np.fft.fft(voltages(block)[..., 0], axis=1)
    advances_s = stream.array.positions_m @ horizontal(40, 65) / LIGHT
    assert np.ptp(advances_s) * 2e6 > 3
    spectra *= np.exp(-2j * np.pi * advances_s[:, None, None] * sky_frequencies(stream, block.samples))
    cross = (spectra[1:] * spectra[0].conj()).mean(axis=(1, 2)) / block.samples / 288
    np.testing.assert_allclose(cross, 2.0, atol=0.05)


def test_a_tracked_source_stays_at_its_place_on_the_sky():
    from astropy import units
    from astropy.coordinates import AltAz, EarthLocation, SkyCoord
    from astropy.time import Time
    from astropy.utils import iers

    pulses = [PULSE | {"time_s": time_s} for time_s in (0.15, 3600.15)]
    deployment = chirpline.load_deployment(
        scene(pointing=TRACKED, source={"pulses": pulses, "duration_s": 4e3})
    )
    first, later = (SkyCoord(p.ra_deg, p.dec_deg, unit="deg") for p in truth(deployment))
    assert first.separation(later).arcsec < 1
    assert first.separation(SkyCoord(70, 50, unit="deg")).deg == pytest.approx(0.4, abs=1e-3)

    site = EarthLocation(lon=-107 * units.deg, lat=34 * units.deg, height=2000 * units.m)
    with iers.conf.set_temp("auto_download", False), iers.conf.set_temp("auto_max_age", None):
        seen = first.transform_to(AltAz(obstime=Time("2025-03-01T01:00:00.15"), location=site))
    source = deployment.open_source()
    stream, block = source.describe(), source.read(7_200_000_000, 600_000)
    pulse = chirpline.Candidate(
        snr=100, time_s=0.15, dm=50, width_s=2e-3, az_deg=seen.az.deg, el_deg=seen.alt.deg
    )
    assert matched_snr(stream, beam_power(stream, block, pulse), pulse) == pytest.approx(100, abs=8)


@pytest.mark.parametrize("channels", [1, 8])
def test_interference_has_its_frequency_time_and_power(channels):
    source = {
        "pulses": [],
        "duration_s": 0.1,
        "channels": channels,
        "carriers": [{"mhz": 330.3, "power": 0.25}],
        "bursts": [{"time_s": 0.05, "width_s": 0.004, "power": 2.0}],
    }
    stream, block, _ = record(scene(source=source))
    series = voltages(block)[..., 0] / np.sqrt(288)
    spectrum = (np.abs(np.fft.fft(series, axis=1, norm="forward")) ** 2).mean(axis=0)
    assert sky_frequencies(stream, block.samples).ravel()[spectrum.argmax()] == pytest.approx(330.3e6, abs=1)
    assert spectrum.max() / channels == pytest.approx(0.25, rel=0.02)
    excess = (np.abs(series) ** 2).mean(axis=(0, 2)) - 1.25
    fluence = excess[2 * len(excess) // 5 : 3 * len(excess) // 5].sum() / stream.sample_rate_hz
    assert fluence == pytest.approx(2.0 * 0.004 * 1.0645, rel=0.05)


def test_faults_follow_their_own_seed():
    def measured(**changes):
        source = {"pulses": [], "steady": [{"power": 1.0}], "duration_s": 0.02, "gain_spread": 0.2}
        source |= {"phase_error_deg": 60, "delay_error_s": 1e-8} | changes
        series = voltages(record(scene(source=source))[1])[:, :, 0, 0]
        return (series * series[0].conj()).mean(axis=1) / 288

    reference = measured(seed=1)
    np.testing.assert_allclose(measured(seed=2), reference, rtol=0.1)
    assert np.abs(measured(fault_seed=1) - reference).mean() > 0.5


def test_samples_do_not_depend_on_how_reads_are_cut():
    pulses = [PULSE | {"time_s": time_s} for time_s in (-0.01, 0.02, 0.055)]
    pulses.append(PULSE | {"time_s": 0.01, "scattering_s": 0.003, "centre_mhz": 330.2, "fwhm_mhz": 0.3})
    radio = {"azimuth_deg": 9, "elevation_deg": 0, "centre_mhz": 330, "power": 5, "on_s": 4e-3, "off_s": 0.02}
    transmitters = [radio | {"bandwidth_mhz": 0.005}, radio | {"bandwidth_mhz": 1, "sweep": "down"}]
    source = {
        "duration_s": 0.06, "channels": 2, "polarisations": 2, "pulses": pulses, "steady": [{"power": 0.1}],
        "carriers": [{"mhz": 329.5, "power": 0.1}], "delay_error_s": 1e-7, "transmitters": transmitters,
    }  # fmt: skip
    tables = scene(source=source, pointing=TRACKED, telescope={"antennas": {"count": 3}})
    stream, whole, _ = record(tables)
    other = chirpline.load_deployment(tables).open_source()
    other.describe()
    generator = np.random.default_rng(0)
    cuts = np.unique([0, 1, *generator.integers(0, stream.samples, 12), stream.samples])
    for index in generator.permutation(len(cuts) - 1):
        first, end = cuts[index : index + 2].tolist()
        assert np.array_equal(other.read(first, end - first).data, whole.data[:, first:end])


def test_a_long_sweep_over_a_wide_band_takes_little_memory():
    pulse = PULSE | {"time_s": 0.1, "dm": 800.0, "snr": 1e5}  # 1 s, or 400 million samples
    source = {"centre_mhz": 1400.0, "bandwidth_mhz": 400.0, "duration_s": 2.0, "pulses": [pulse]}
    tables = scene(source=source, telescope={"antennas": {"count": 2}})
    simulator = chirpline.load_deployment(tables).open_source()
    simulator.describe()
    tracemalloc.start()
    block = simulator.read(240_000_000, 1 << 16)
    peak_bytes = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak_bytes < 200e6
    spectrum = (np.abs(np.fft.fft(voltages(block)[0].reshape(-1, 256))) ** 2).mean(axis=0)
    passing_ghz = (1.6**-2 + 0.5 / (4.148808e-3 * 800)) ** -0.5
    assert 1.4 + np.fft.fftfreq(256, 1 / 0.4)[spectrum.argmax()] == pytest.approx(passing_ghz, abs=0.002)


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ({"dead_antennas": [8]}, "no antenna 8"),
        ({"carriers": [{"mhz": 100, "power": 1}]}, "outside the band"),
        ({"start_utc": "noon"}, "source.start_utc"),
        ({"bandwidth_mhz": 700}, "0 Hz"),
        ({"pulses": [PULSE | {"width_s": 1e-8}]}, "less than a sample"),
        ({"pulses": [PULSE | {"width_s": 1e-6, "dm": 9e4}]}, "Raise its width_s"),
        (
            {
                "channels": 1 << 14,
                "centre_mhz": 2e4,
                "bandwidth_mhz": 1e4,
                "pulses": [],
                "steady": [{"power": 1}],
                "delay_error_s": 1e-3,
            },
            "GiB at once",
        ),
        ({"pulses": [PULSE | {"fwhm_mhz": 1}]}, "needs both"),
        ({"pulses": [PULSE | {"centre_mhz": 340, "fwhm_mhz": 1}]}, "Move its centre_mhz"),
        ({"pulses": [PULSE | {"centre_mhz": 330, "fwhm_mhz": 1e-4}]}, "raise fwhm_mhz"),
        ({"pulses": [PULSE | {"sn": 1}]}, "Did you mean snr"),
    ],
)
def test_bad_scenes_are_refused(source, message):
    with pytest.raises(chirpline.InputError, match=message):
        chirpline.load_deployment(scene(source=source)).open_source().describe()
