"""The kernels that searches run, against the paper's own forms on the same voltages."""

import numpy as np
import pytest

import chirpline
from chirpline import sky
from chirpline.kernels.correlate import cross_products
from chirpline.kernels.imaging import FacetImager
from chirpline.paper import chimageator, chirpolator, dft
from chirpline.paper.chirp import Chirp, products
from chirpline.paper.nonlinear import Sweep
from chirpline.pipeline.graph import Graph
from chirpline.searching import RunningSums
from chirpline.searching.history import Window
from chirpline.searching.lag_table import LagTable
from scenes import scene

CHIRP = Chirp(20e6, 8192, 340e6)
DUMP = 64
DUMP_HZ = (
    CHIRP.top_hz - CHIRP.bandwidth_hz * (np.arange(0, CHIRP.samples, DUMP) + (DUMP - 1) / 2) / CHIRP.samples
)


def digitised(voltages):
    """With noise, in whole counts."""
    noise = np.random.default_rng(1).standard_normal((*voltages.shape, 2)).view(complex)[..., 0]
    return np.rint(20 * voltages + 10 * noise)


def correlated(voltages, dump=DUMP):
    """(dump, baseline), from the 8-bit kernel."""
    antennas, samples = voltages.shape
    counts = voltages.view(float).reshape(antennas, samples, 1, 1, 2).astype(np.int8)
    out = np.empty((samples // dump, antennas * (antennas - 1) // 2, 1), np.complex64)
    cross_products(counts, dump, 1, out)
    return out[..., 0]


def as_parts(values):
    return np.stack([values.real, values.imag], axis=-1).astype(np.float32)


@pytest.mark.parametrize("k", [-3, 0, 2])
def test_a_dft_of_dumps_gives_the_bins_of_the_sliding_dfts(k):
    voltages = digitised(CHIRP.voltages([0, 1.3e-7]))
    product, dumps = products(voltages)[0], correlated(voltages)[:, 0]
    window = CHIRP.samples // 2
    middles = np.arange(0, window, DUMP) + (DUMP - 1) / 2
    fast = np.correlate(dumps, np.exp(2j * np.pi * k * middles / window))
    bank, _ = dft.factorised_bank(product, window // 2, 2, 3)
    tolerance = 0.01 * 400 * window
    by_block = dft.block_sliding_dft(product, k, window, DUMP)[window // DUMP - 1 :]
    np.testing.assert_allclose(fast, by_block, atol=tolerance)
    np.testing.assert_allclose(fast, dft.sliding_dft(product, k, window)[window - 1 :: DUMP], atol=tolerance)
    np.testing.assert_allclose(fast[:: window // 2 // DUMP], bank[2, k][1:], atol=tolerance)
    assert abs(fast).min() > 5 * tolerance


def test_the_lag_table_is_the_matched_sum():
    places_s = np.random.default_rng(2).uniform(-1e-6, 1e-6, (6, 3)) * [1, 1, 0.05]
    first, second = np.triu_indices(6, 1)
    baselines_s, source = places_s[first] - places_s[second], np.array([0.06, -0.04])
    voltages = digitised(CHIRP.voltages(-places_s @ sky.with_depth(source)))
    pixels = sky.with_depth(source + np.linspace(-0.004, 0.004, 21)[:, None] * [1, 0.5])
    reaches_s = 0.1 * np.linalg.norm(baselines_s, axis=1)

    fast = LagTable(DUMP_HZ, reaches_s).image(as_parts(correlated(voltages).T), baselines_s, pixels.T.copy())
    spectra = chirpolator.baseline_spectra(
        voltages, chirpolator.highest_bins(reaches_s, CHIRP.bandwidth_hz, 20)
    )
    papers = np.array([chirpolator.matched_sum(spectra, baselines_s @ p, CHIRP, 20).real for p in pixels])
    assert fast.argmax() == papers.argmax() == 10
    # The table's nearest entry is up to a 32nd of a turn out, on each of 15 baselines.
    np.testing.assert_allclose(fast, papers, atol=0.06 * papers.max())
    assert fast[10] == pytest.approx(papers[10], rel=0.02)


def test_the_facet_imager_is_the_gridded_spatial_dft():
    antennas = 9
    voltages = digitised(CHIRP.voltages(1e-8 * np.arange(antennas)))
    papers = chimageator.dumped_images(chimageator.grid_line(voltages), DUMP).real
    first, second = np.triu_indices(antennas, 1)
    turns, zeros = (second - first) / antennas, np.zeros(len(first))
    bins = np.arange(-4, 5)
    visibilities = as_parts(correlated(voltages)).transpose(1, 2, 0)[:, None].copy()
    fast = np.empty((antennas, 1, papers.shape[1]), np.float32)
    # The imager takes less than half a turn a pixel, so its pixels are half the paper's bins.
    pixels = np.column_stack([2 * bins, 0 * bins])
    whole = np.array([0]), np.array([papers.shape[1]])
    FacetImager(17).image(visibilities, np.ones(1), turns / 2, zeros, zeros, pixels, *whole, fast)
    np.testing.assert_allclose(fast[:, 0], papers[bins], atol=0.02 * papers.max())


@pytest.mark.parametrize("method", ["chirpolator", "chimageator"])
def test_the_searches_find_the_corrected_sum_of_a_dispersed_sweep(method):
    """Over 300 to 400 MHz the nu^-2 law is far from a line."""
    tables = scene(
        telescope={"antennas": {"count": 8, "max_baseline_m": 300}},
        source={"centre_mhz": 350, "bandwidth_mhz": 100, "duration_s": 10},
        search={"methods": [method], "dm_min": 20, "dm_max": 20, "radius_deg": 1.5, "snr_loss": 0.02},
    )
    search = Graph(chirpline.load_deployment(tables)).nodes[f"{method}.search"].stage
    search.view.turn_to(0.0)
    sweep, dumps, dump = Sweep(300e6, 400e6), round(search.bank.shortest), 8
    pixel = int(np.hypot(*(search.field.offsets - [0.015, -0.018]).T).argmin())
    delays_s = search.view.baselines_s @ sky.with_depth(search.field.offsets[pixel])
    lags_s = np.concatenate([[0], delays_s[:7]])
    frequencies_hz = sweep.frequency_hz(np.arange(dumps * dump) / (dumps * dump))
    voltages = np.rint(100 * np.exp(-2j * np.pi * np.outer(lags_s, frequencies_hz)))
    papers = sum(
        sweep.corrected_sum(x, d, dump).real for x, d in zip(products(voltages), delays_s, strict=True)
    )

    data = as_parts(correlated(voltages, dump)).transpose(1, 2, 0)[:, None].copy()
    sums = RunningSums(Window(data, np.ones((1, dumps), np.float32), 0, 0 * data[..., 0]), search.bank)
    edges = search.bank.edges(np.array([[0.0, dumps, 0.0]]), dumps)
    peaks, pixels, _ = search.brightest(sums, *edges, np.full(1, len(delays_s) ** 0.5, np.float32))
    assert pixels[0] == pixel
    assert peaks[0] == pytest.approx(papers, rel=0.03)
    assert abs(np.fft.fft(products(voltages))).max(axis=1).min() < 0.8 * papers / len(delays_s)
