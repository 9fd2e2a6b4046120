"""The corner turn and the table of delays against their definitions."""

import numpy as np
import pytest

from chirpline.kernels import levels
from chirpline.searching.lag_table import LagTable


@pytest.mark.parametrize(("columns", "first", "stop"), [(2, 0, 40), (16, 3, 19), (37, 5, 38), (64, 30, 35)])
def test_the_corner_turn_normalises_its_span_and_touches_no_other(columns, first, stop):
    rng = np.random.default_rng(columns)
    dumps, valid = rng.normal(size=(3, 40, columns)), rng.random((40, columns))
    mean, scale = rng.normal(size=(3, columns)), rng.random(columns)
    out = np.full((3, columns, 50), 7, np.float32)
    singles = [array.astype(np.float32) for array in (dumps, valid, mean, scale)]
    levels.normalise_and_turn(*singles[:2], first, stop, *singles[2:], out, 4)
    expected = np.full(out.shape, 7.0)
    expected[..., 4 : 4 + stop - first] = ((dumps - valid * mean[:, None]) * scale)[:, first:stop].swapaxes(
        1, 2
    )
    assert out == pytest.approx(expected, abs=1e-5)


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
