"""`fourier-tree` triggers on fewer pixels than it measures on, and `direct-tree` packs its history."""

import numpy as np
import pytest
from scipy.spatial import KDTree

import chirpline
from chirpline import sky
from chirpline.pipeline.graph import Graph
from chirpline.searching.history import History
from scenes import scene


@pytest.fixture(scope="module")
def node():
    deployment = chirpline.load_deployment(scene(search={"threshold_snr": 8}), methods=["fourier-tree"])
    return Graph(deployment).nodes["fourier-tree.search"]


def test_the_coarse_pixels_cover_the_field_with_half_as_many(node):
    fine, coarse = node.stage.view.field, node.stage.pixel_field()
    assert len(coarse.offsets) == pytest.approx(coarse.about_count, rel=0.1)
    assert len(coarse.offsets) < 0.55 * len(fine.offsets)
    places = np.random.default_rng(1).uniform(-fine.radius, fine.radius, (5000, 2))
    distances, _ = KDTree(coarse.offsets).query(places[np.hypot(*places.T) < fine.radius - coarse.size / 2])
    assert distances.max() == pytest.approx(coarse.corner * coarse.size, rel=0.03)


def test_a_pulse_too_faint_in_every_coarse_pixel_is_climbed_to(node):
    stage, stream = node.make(), node.input
    coarse, hz = stage.pixel_field(), stream.band.frequencies_hz
    offset = coarse.basis.sum(axis=0) / 3 * coarse.size  # midway between three pixels
    fringes = np.exp(2j * np.pi * np.outer(sky.baselines_s(stream, 0.0) @ sky.with_depth(offset), hz))
    noise = np.random.default_rng(2).standard_normal((400, *fringes.shape, 2), np.float32)
    dumps = noise.view(np.complex64)[..., 0]
    delays = 4.148808e15 * 50 * (hz**-2 - stream.band.top_hz**-2) * stream.sample_rate_hz
    dumps[np.rint(100 + delays).astype(int), :, np.arange(len(hz))] = 8.8 * fringes.T / fringes.size**0.5
    block = chirpline.Block(dumps, stream.axes, 0, np.ones((400, 1, len(hz)), np.float32))
    (found,) = [one for item in (*stage.process(block), *stage.flush()) for one in item.candidates]
    assert np.hypot(*(found.offset - offset)) < 0.2 * coarse.size


@pytest.mark.parametrize(("spike", "bits"), [(0, 8), (1e3, 16), (1e7, 32)])
def test_a_packed_history_gives_the_same_window_whatever_its_range(spike, bits):
    dumps = np.random.default_rng(3).normal(50, 7, (200, 5, 20)).astype(np.float32)
    dumps[70, 2, 3] += 7 * spike
    block = chirpline.Block(dumps, ("time", "beam", "channel"), 0, np.ones((200, 1, 20), np.float32))
    plain, packed = History(32, 3), History(32, 3, packs=True)
    plain.append(block)
    packed.append(block)
    errors = packed.window(10, 200).data - plain.window(10, 200).data
    assert abs(errors).max() < 0.05 and errors.var() < 1e-3  # in sigmas, so under 0.05% of the S/N is lost
    assert [8 * packed._segments[index].dumps.itemsize for index in range(4)] == [8, 8, bits, 8]


@pytest.mark.slow
@pytest.mark.parametrize("is_allowed_for", [False, True])
def test_the_noise_of_a_wide_field_does_not_use_up_the_ceiling(monkeypatch, is_allowed_for):
    search = {"threshold_snr": 7, "radius_deg": 20, "max_fits_per_s": 1}
    deployment = chirpline.load_deployment(scene(search=search), methods=["fourier-tree"])
    node = Graph(deployment).nodes["fourier-tree.search"]
    stage, stream = node.make(), node.input
    if not is_allowed_for:
        monkeypatch.setattr(stage, "_noise_fits", lambda length: 0)
    shape = 600, len(stream.array.baselines_m), stream.band.channels
    dumps = np.random.default_rng(4).standard_normal((*shape, 2), np.float32).view(np.complex64)[..., 0]
    block = chirpline.Block(dumps, stream.axes, 0, np.ones((600, 1, shape[2]), np.float32))
    list(stage.process(block)), list(stage.flush())
    assert (stage.counters["peaks_left_out"] == 0) == is_allowed_for
