"""S/N on noise has zero mean and unit variance, with and without masked data."""

import numpy as np
import pytest

from chirpline.searching import RunningSums
from chirpline.searching.tree.tracks import Spectrum, Track, moved
from searches import METHODS, TREES, Search

DAMAGE = '''
import numpy as np
import chirpline

class Damage(chirpline.Conditioner):
    """Loses a third of the samples, in runs of every length, on some antennas or all."""
    name = "damage"
    position = "raw"

    def process(self, block):
        run = np.arange(block.first_sample, block.end_sample) // 1500
        lost = (run % 7 == 0) | (run % 97 < 9) | ((run // 5 + np.arange(8)[:, None]) % 6 == 0)
        valid = ~lost[:, :, None, None, None]
        yield chirpline.Block(block.data * valid, block.axes, block.first_sample, valid)

@chirpline.hookimpl
def chirpline_plugins():
    return [Damage]
'''


@pytest.fixture(scope="module", params=["whole", "damaged"])
def search(request, tmp_path_factory):
    changes = {}
    if request.param == "damaged":
        path = tmp_path_factory.mktemp("plugin") / "damage.py"
        path.write_text(DAMAGE)
        changes = {"plugins": [str(path)], "conditioning": {"damage": {}}}
    return Search(source={"duration_s": 2.0, "pulses": [], "gain_spread": 0.3}, **changes)


def whole_window(search, method):
    stage = search.run.graph.nodes[f"{method}.search"].make()
    for block in search.links[method]:
        stage._history.append(block)
    stage.view.turn_to(0)
    return stage, stage._history.window(0, stage._history.end)


@pytest.mark.parametrize("method", METHODS)
def test_noise_gives_no_candidate(search, method):
    assert search.found[method] == search.rejected[method] == []


@pytest.mark.parametrize("method", TREES)
def test_the_trees_boxcars_have_unit_variance(search, method):
    stage, window = whole_window(search, method)
    (tier,) = stage._tiers
    samples = window.samples - int(tier.tree.last_shift.max())
    scale = stage._scales(tier, window.valid, samples)
    _, spectra = next(
        iter(stage.pixel_spectra(window.data, tier.tree.first_shift, samples + tier.tree.last_shift))
    )
    sums = np.array([tier.tree.transform(pixel, samples) for pixel in spectra[::9]])
    for width in tier.widths:
        boxcars = np.lib.stride_tricks.sliding_window_view(sums, width, axis=-1).sum(axis=-1)
        snr = (boxcars[..., : scale.shape[1]] * scale / width**0.5)[:, scale > 0]
        assert (snr.mean(), snr.std()) == pytest.approx((0, 1), abs=0.04), width


@pytest.mark.parametrize("method", TREES)
def test_the_measured_snr_has_unit_variance_between_pixels(search, method):
    stage, window = whole_window(search, method)
    snr = []
    for offset in np.random.default_rng(1).uniform(-0.008, 0.008, (12, 2)):
        beam = np.einsum("ecpt,ecp->ct", window.data, stage.view.weights(offset))
        tracks = moved(Track(0.3, 17.7, 2.6), np.arange(0, window.samples - 30, 3.1))
        spectrum = Spectrum(beam, window.valid, stage._fractions)
        snr.append(spectrum.snr(tracks[spectrum.coverage(tracks) > 0.3]))
    assert (np.mean(snr), np.std(snr)) == pytest.approx((0, 1), abs=0.04)


@pytest.mark.parametrize("method", ["chirpolator", "chimageator", "chirpolator-subband"])
def test_the_chirps_have_unit_variance(search, method):
    stage, window = whole_window(search, method)
    sums, snr = RunningSums(window, stage.bank), []
    chirps = stage.bank.trials(0, window.samples - int(stage.bank.longest), 0)
    chirps = chirps[:: len(chirps) // 500]
    for offset in np.random.default_rng(2).uniform(-0.0098, 0.0098, (40, 2)):
        # A field of one pixel, so that the brightest pixel is no maximum.
        vectors = np.array([*offset, 0])[:, None]
        vars(stage.field).update(offsets=offset[None], vectors=vectors, patch_order=np.zeros(1, int))
        stage._vectors_by_patch = vectors
        if method == "chimageator":
            stage._paths.cache_clear()
        found = stage._scan(sums, chirps)[0]
        snr += found[found != 0].tolist()
    assert (np.mean(snr), np.std(snr)) == pytest.approx((0, 1), abs=0.05)
