"""The kernels, compiled for CPUs with narrower vectors, agree with those compiled for this one."""

import os
import subprocess
import sys

import numpy as np
import pytest

from chirpline.kernels import simd
from chirpline.kernels.beamform import beam_power
from chirpline.kernels.channelise import channelise
from chirpline.kernels.correlate import cross_products
from chirpline.kernels.imaging import FacetImager
from chirpline.kernels.tree import Peaks, Tree


def results():
    random = np.random.default_rng(0)
    voltages = random.integers(-128, 128, (7, 300, 35, 2, 2), np.int8)
    voltages[:2] = -128
    found = {}
    for polarisations in 1, 2:
        for width in 1, 3, 16, 35:
            out = found[f"products {polarisations} {width}"] = np.empty((2, 21, 35 // width), np.complex64)
            cross_products(voltages[:, :, :, :polarisations], 149, width, out)
    found["faint products"] = np.empty((2, 21, 1), np.complex64)
    cross_products(voltages // 12, 149, 35, found["faint products"])
    found["spectra"] = np.empty((7, 37, 280, 2, 2), np.int8)
    channelise(voltages, 8, np.ones((7, 280, 2), np.complex64), found["spectra"])
    found["beams"] = np.empty((3, 70, 35), np.float32)
    beam_power(voltages, np.exp(2j * np.pi * random.random((35, 7, 70))), 5, found["beams"])
    planes, pixels = random.standard_normal((9, 1, 2, 70), np.float32), random.integers(-14, 15, (50, 2))
    found["images"] = np.empty((50, 1, 70), np.float32)
    FacetImager(29).image(planes, [1], *random.random((3, 9)), pixels, [0], [70], found["images"])
    tree, peaks = Tree(np.linspace(1, 0, 9), 0, 19), Peaks([1, 4], np.ones((2, 20, 48), np.float32), 3)
    tree.search(planes.reshape(2, 9, 70), 51, 0, peaks)
    return found | {"dedispersed": tree.transform(planes[:, 0, 0], 51), "peaks": peaks.snr}


@pytest.mark.parametrize(("cpu", "features", "lanes"), [("generic", "", 4), ("haswell", "+avx2,+fma", 8)])
@pytest.mark.slow
def test_results_do_not_depend_on_the_cpu(cpu, features, lanes, tmp_path, pytestconfig):
    if lanes > simd.LANES:
        pytest.skip(f"this CPU cannot run code for {cpu}")
    cache = pytestconfig.cache.mkdir(f"numba-{cpu}") if hasattr(pytestconfig, "cache") else tmp_path
    settings = {"NUMBA_CPU_NAME": cpu, "NUMBA_CPU_FEATURES": features, "NUMBA_CACHE_DIR": str(cache)}
    subprocess.run([sys.executable, __file__, tmp_path / "found.npz"], env=os.environ | settings, check=True)

    with np.load(tmp_path / "found.npz") as found:
        assert (found["lanes"], found["byte_dot"]) == (lanes, False)
        expected = results()
        # Only the floats may differ, by whether a multiply and an add are rounded once or twice.
        np.testing.assert_allclose(found["beams"], expected.pop("beams"), atol=4, rtol=1e-6)
        np.testing.assert_allclose(found["images"], expected.pop("images"), atol=1e-4)
        differences = abs(found["spectra"].astype(int) - expected.pop("spectra"))
        assert differences.max() <= 1
        assert differences.mean() < 1e-4
        for key, exact in expected.items():
            np.testing.assert_array_equal(found[key], exact)


if __name__ == "__main__":
    np.savez(sys.argv[1], lanes=simd.LANES, byte_dot=simd.HAS_BYTE_DOT, **results())
