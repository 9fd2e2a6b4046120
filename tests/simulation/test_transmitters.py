"""Transmitters, measured from the voltages with plain transforms."""

import numpy as np
import pytest
from scipy import ndimage, signal

import chirpline
from beams import LIGHT, horizontal, record, sky_frequencies, voltages
from scenes import scene

STEADY = {
    "azimuth_deg": 100.0, "elevation_deg": 3.0, "centre_mhz": 330.3, "bandwidth_mhz": 0.2, "power": 10.0,
    "on_s": 0.01, "off_s": 0.0,
}  # fmt: skip


def tables(transmitter, antennas=4, **source):
    source = {"pulses": [], "duration_s": 0.1, "transmitters": [STEADY | transmitter]} | source
    return scene(source=source, telescope={"antennas": {"count": antennas}})


def received(*arguments, **source):
    """The stream, and its voltages with a noise power of one."""
    stream, block, _ = record(tables(*arguments, **source))
    return stream, voltages(block) / np.sqrt(288)


def described(*arguments, **source):
    simulator = chirpline.load_deployment(tables(*arguments, **source)).open_source()
    simulator.describe()
    return simulator


@pytest.mark.parametrize("channels", [1, 8])
@pytest.mark.parametrize("sweep", [None, "up"])
def test_the_power_is_relative_to_the_noise_in_its_own_band(channels, sweep):
    stream, series = received({"sweep": sweep, "on_s": 0.001, "power": 4.0}, channels=channels)
    excess = (np.abs(np.fft.fft(series[..., 0], axis=1, norm="ortho")) ** 2).mean(axis=0) - 1
    apart_hz = np.abs(sky_frequencies(stream, len(excess)) - 330.3e6)
    assert excess[apart_hz < 0.09e6].mean() == pytest.approx(4, rel=0.03)
    assert excess[apart_hz < 0.11e6].sum() / excess.size == pytest.approx(4 * 0.2 / 2, rel=0.03)
    assert abs(excess[apart_hz > 0.11e6].mean()) < 0.005


@pytest.mark.parametrize("in_beam", [True, False])
def test_it_is_coherent_but_a_point_source_only_in_the_beam(in_beam):
    stream, series = received({"in_beam": in_beam, "bandwidth_mhz": 1.0, "power": 2.0}, 12, polarisations=2)
    hertz = sky_frequencies(stream, series.shape[1])[:, 0]
    inside = np.abs(hertz - 330.3e6) < 0.45e6
    advances_s = stream.array.positions_m @ horizontal(100, 3) / LIGHT
    spectra = np.fft.fft(series[:, :, 0], axis=1, norm="ortho")[:, inside]
    spectra *= np.exp(-2j * np.pi * advances_s[:, None] * hertz[inside])[..., None]
    inputs = spectra.swapaxes(1, 2).reshape(24, -1)
    powers, vectors = np.linalg.eigh(inputs @ inputs.conj().T / inside.sum())
    assert powers[-1] == pytest.approx(1 + 24 * 2, rel=0.02) and powers[-2] < 1.05
    gains = vectors[:, -1] * np.sqrt(24)
    if in_beam:
        np.testing.assert_allclose(gains / gains[0], 1, atol=0.02)
    else:
        assert abs(gains.mean()) < 0.5 and np.abs(gains).std() > 0.25


def test_it_is_on_when_the_simulator_says_so():
    keys = {"bandwidth_mhz": 1.0, "on_s": 0.002, "off_s": 0.005, "in_beam": True}
    power = (np.abs(received(keys)[1]) ** 2).mean(axis=(0, 2, 3))
    on = ndimage.median_filter(ndimage.uniform_filter1d(power, 41), 101) > 2.5
    edges_s = described(keys).on_times_s(0, 0, 0.1).ravel()
    edges_s = edges_s[(edges_s > 0) & (edges_s < 0.1)]
    assert len(edges_s) > 20
    np.testing.assert_allclose(np.flatnonzero(np.diff(on)) / 2e6, edges_s, atol=3e-5)


def test_on_and_off_times_vary_about_their_means_with_the_seed():
    keys = {"on_s": 0.002, "off_s": 0.005}
    times_s = described(keys).on_times_s(0, 1e6, 1e6 + 10)
    for lengths_s, mean_s in (
        (np.diff(times_s.ravel())[::2], 0.002),
        (np.diff(times_s.ravel())[1::2], 0.005),
    ):
        assert lengths_s.mean() == pytest.approx(mean_s, rel=0.01) and lengths_s.min() > 0.4 * mean_s
        assert lengths_s.std() == pytest.approx(mean_s / np.sqrt(12), rel=0.1)
    assert not np.isin(described(keys, seed=2).on_times_s(0, 1e6, 1e6 + 10), times_s).any()


@pytest.mark.parametrize("sweep", [None, "down"])
@pytest.mark.parametrize("bandwidth_mhz", [0.002, 0.02])
def test_switching_makes_no_click_outside_its_band(sweep, bandwidth_mhz):
    keys = {"bandwidth_mhz": bandwidth_mhz, "power": 4 / bandwidth_mhz, "on_s": 0.004, "off_s": 0.004}
    _, series = received(keys | {"sweep": sweep, "in_beam": True})
    _, noise = received({}, transmitters=[])
    added = (series - noise)[0, :, 0, 0]
    assert np.mean(np.abs(added) ** 2) > 0.6
    hertz, _, cells = signal.stft(
        added, 2e6, ("kaiser", 14), 256, return_onesided=False, boundary=None, padded=False, scaling="psd"
    )
    # Only rounding is left, at 1/864 of the noise. A hard edge would reach the noise's own level.
    assert (np.abs(cells[np.abs(hertz - 0.3e6) > 0.06e6]) ** 2).max() * 2e6 < 0.025


@pytest.mark.parametrize(
    ("sweep", "channels", "centre_mhz"), [("up", 1, 330.3), ("down", 8, 330.3), ("down", 1, 330.8)]
)
def test_a_radar_crosses_its_band_once_in_each_on_time(sweep, channels, centre_mhz):
    keys = {"sweep": sweep, "centre_mhz": centre_mhz, "bandwidth_mhz": 1.0, "power": 1.0, "off_s": 0.01}
    stream, series = received(keys, channels=channels)
    length = 256 // channels
    cells = series[:, : series.shape[1] // length * length, :, 0].reshape(4, -1, length, channels)
    power = (np.abs(np.fft.fft(cells, axis=2, norm="ortho")) ** 2).mean(axis=0).reshape(-1, 256)
    times_s = (np.arange(len(power)) + 0.5) * 128e-6
    whole = [row for row in described(keys).on_times_s(0, 0, 0.1) if 0 < row[0] < row[1] < 0.099]
    assert len(whole) > 2
    for start_s, end_s in whole:
        share = (times_s - start_s) / (end_s - start_s) - 0.5
        expected_hz = 1e6 * (centre_mhz + (share if sweep == "up" else -share))
        seen, beyond = ((np.abs(share) < 0.45) & (sign * (expected_hz - 331e6) > 3e4) for sign in (-1, 1))
        peaks_hz = sky_frequencies(stream, length).ravel()[power[seen].argmax(axis=1)]
        assert np.percentile(np.abs(peaks_hz - expected_hz[seen]), 90) < 8e3
        assert power[beyond].max(initial=0) < 8  # It does not alias back into the band.


@pytest.mark.parametrize(
    ("transmitter", "message"),
    [
        ({"centre_mhz": 331.2}, r"transmitters\[0\] is outside the band"),
        ({"on_s": 1e-6}, "raise its on_s to 5e-06"),
        ({"bandwidth_mhz": 1e-5, "on_s": 1.0}, "Raise its bandwidth_mhz"),
        ({"sweep": "sideways"}, "sweep"),
    ],
)
def test_bad_transmitters_are_refused(transmitter, message):
    with pytest.raises(chirpline.InputError, match=message):
        described(transmitter)
