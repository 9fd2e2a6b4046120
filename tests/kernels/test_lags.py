"""The table of delays against its definition."""

import numpy as np
import pytest

from chirpline.searching.lag_table import LagTable


@pytest.mark.parametrize(("steps", "width_hz"), [(1, 0), (4, 1e7), (40, 2e7), (200, 4e8), (300, 1.5e9)])
def test_the_table_of_delays_gives_the_direct_sum(steps, width_hz):
    rng = np.random.default_rng(steps)
    frequencies_hz = 1e9 + np.linspace(-width_hz, width_hz, steps) / 2
    baselines_s, pixels = rng.uniform(-2e-6, 2e-6, (14, 3)), rng.uniform(-0.02, 0.02, (3, 1500))
    table = LagTable(frequencies_hz, abs(baselines_s).sum(axis=1) * 0.02)
    spectra = rng.normal(size=(14, steps, 2, 70)).astype(np.float32)
    nearest_s = (np.floor(baselines_s @ pixels / table._step_s) + 0.5) * table._step_s
    phasors = np.exp(-2j * np.pi * nearest_s[..., None] * frequencies_hz)
    direct = np.einsum("bfi,bpf->ip", spectra[:, :, 0] + 1j * spectra[:, :, 1], phasors, optimize=True).real
    error = 0.005 * direct.std()
    assert table.image(spectra[..., 0], baselines_s, pixels) == pytest.approx(direct[0], abs=error)
    peaks, where = table.brightest(spectra, baselines_s, pixels)
    assert peaks == pytest.approx(direct.max(axis=1), abs=error)
    assert peaks == pytest.approx(direct[range(70), where], abs=error)
