"""Every built-in stage, and every source but the live ones, passes the conformance suite."""

import numpy as np
import pytest

import recordings
from chirpline import load_deployment
from chirpline.config.deployment import STANDARD_CONDITIONING
from chirpline.config.registry import Registry
from chirpline.testing import check_deployment, example_deployment
from recordings import noise

CHECKED_WITH_VISIBILITIES = ("weigh", "visibilities")  # in test_visibility_sources.py and tests/uvdata
REGISTRY = Registry()
REGISTRY.load_all()
# A check that could not be made warns, and must not pass for one that was.
pytestmark = pytest.mark.filterwarnings("error:.*was not checked")


def built_in(kind):
    own = (plugin for plugin in REGISTRY.plugins if plugin.origin.split()[0] == "chirpline")
    own = (plugin for plugin in own if plugin.name not in CHECKED_WITH_VISIBILITIES)
    return [plugin.name for plugin in own if plugin.kind == kind and not getattr(plugin.provides, "live", 0)]


@pytest.mark.parametrize("name", built_in("conditioning"))
def test_conditioning(name):
    pulse = {"time_s": 1.0, "dm": 50.0, "width_s": 0.002, "snr": 40.0}
    tables = {} if name in STANDARD_CONDITIONING else {"inject": {"pulses": [pulse]}}
    assert check_deployment(example_deployment({"conditioning": tables}), name) == [name]


@pytest.mark.parametrize("name", [name for name in built_in("method") if name != "tree"])
@pytest.mark.slow
def test_methods_on_voltages(name):
    assert len(check_deployment(example_deployment({"search": {"methods": [name]}}), name)) == 2


def test_the_tree_on_spectra(tmp_path):
    power = np.random.default_rng(0).normal(100, 10, (20_000, 32))
    delays_ms = 4.148808 * 20 * ((1.4 - 0.01 * np.arange(32)) ** -2 - 1.4**-2)
    power[19_000 + np.rint(delays_ms).astype(int), np.arange(32)] += 40
    path = recordings.write_filterbank(
        tmp_path / "a.fil", power.astype(np.uint8).tobytes(), nchans=32, foff=-10.0
    )
    tables = {
        "source": {"kind": "filterbank", "files": str(path)},
        "search": {"methods": ["tree"], "dm_max": 50},
    }
    assert len(check_deployment(load_deployment(tables), "tree")) == 2


@pytest.mark.parametrize("name", built_in("stage"))
def test_sifting_and_refining(name):
    node = {"sift": "fourier-tree.sift"}.get(name, name)
    assert check_deployment(example_deployment({"refine": {}}), node) == [node]


def test_sinks():
    names = [f"sink.{name}" for name in built_in("sink")]
    deployment = example_deployment({"sinks": dict.fromkeys(built_in("sink"), True)})
    assert sorted(check_deployment(deployment, *names)) == sorted(names)


def write(kind, path):
    """A recording of four antennas or of spectra, and the keys that it needs."""
    match kind:
        case "dada":
            recordings.write_dada(path, noise(5000, 4, 2), NANT=4)
        case "guppi":
            blocks = [
                recordings.guppi_block(noise(4096, seed=i).tobytes(), NANTS=4, OBSBW=1, PKTIDX=256 * i)
                for i in range(3)
            ]
            path.write_bytes(b"".join(blocks))
        case "vdif":
            frames = [recordings.vdif_frame(noise(100, 2, 2, seed=i), 0, i // 4, i % 4) for i in range(200)]
            path.write_bytes(b"".join(frames))
            return {"centre_mhz": 400, "bandwidth_mhz": 1}
        case "lwa":
            path.write_bytes(
                b"".join(recordings.tbx_frame(noise(4, 8, 2, 2, bits=4, seed=i), 2000, i) for i in range(99))
            )
        case "filterbank":
            recordings.write_filterbank(path, noise(500, 16).tobytes())
        case "psrfits":
            recordings.write_psrfits(path, noise(5, 64, 1, 16))
    return {}


@pytest.mark.parametrize("kind", built_in("source"))
def test_sources(kind, tmp_path):
    changes = {}
    if kind != "simulator":
        changes["source"] = {"kind": kind, "files": str(tmp_path / kind), **write(kind, tmp_path / kind)}
        method = "tree" if kind in ("filterbank", "psrfits") else "fourier-tree"
        changes["search"] = {"methods": [method], "dm_min": 0, "dm_max": 0.1, "min_width_s": 1e-5}
    assert check_deployment(example_deployment(changes), "source") == ["source"]
