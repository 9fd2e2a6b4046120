"""Visibilities from a plugin, which needs no extra. They are made here from the geometry alone."""

import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import chirpline
from chirpline import Calibration, InputError
from chirpline.arrays import write_calibration
from chirpline.pipeline.graph import Graph
from chirpline.sky import separation_deg
from chirpline.testing import check_deployment, check_live_source
from chirpline_plugins.commands.recordings import plan_recordings
from command_line import candidates
from scenes import scene
from toy_runs import PATIENCE_S, command, read, run, searched, wait_for_status

EXAMPLE = str(Path(__file__).parents[2] / "plugins/examples/dump_folder.py")
METHODS = ["fourier-tree", "chirpolator", "chirpolator-subband", "chimageator"]
DUMP_S, HZ, PLACE_DEG = 0.001, 326e6 + 0.25e6 * (np.arange(32) + 0.5), (40.6, 65.2)
FIRST, SECOND = np.triu_indices(8, 1)


def tables(folder, kind="dumps", **changes):
    made = scene(plugins=[EXAMPLE], **changes)
    band = {"bottom_mhz": 326, "bandwidth_mhz": 8, "channels": len(HZ)}
    source = {"kind": kind, "folder": str(folder), "start_utc": "2025-03-01T00:00:00Z", "dump_s": DUMP_S}
    return made | {"source": source | band}


def fringes(azimuth_deg, elevation_deg):
    """Of a source, not phased to any direction: (baseline, channel, 1)."""
    az, el = np.radians([azimuth_deg, elevation_deg])
    towards = [np.sin(az) * np.cos(el), np.cos(az) * np.cos(el), np.sin(el)]
    leads_s = chirpline.load_deployment(scene()).array.positions_m @ towards / 299_792_458
    return np.exp(2j * np.pi * np.outer(leads_s[FIRST] - leads_s[SECOND], HZ))[..., None]


def sky(dumps=600, times_s=(0.3,), snr=60.0, steady=0.0):
    """Unit noise, and pulses of DM 50 with that S/N in a matched filter."""
    data = np.random.default_rng(1).standard_normal((dumps, 28, len(HZ), 2, 2)).view(complex)[..., 0] / 2**0.5
    delays_s = 4.148808e15 * 50 * (HZ**-2.0 - 334e6**-2)
    for time_s in times_s:
        profile = np.exp(
            -0.5 * (((np.arange(dumps)[:, None] + 0.5) * DUMP_S - time_s - delays_s) / 0.0015) ** 2
        )
        data += snr * profile[:, None, :, None] / np.sqrt(4 * 28 * (profile**2).sum()) * fringes(*PLACE_DEG)
    return data + steady * fringes(39.5, 64.7)


def save(folder, data, first=0, missing=()):
    folder.mkdir(exist_ok=True)
    for number, dump in enumerate(data.astype(np.complex64), first):
        if number not in missing:
            with (folder / "next").open("wb") as file:
                np.save(file, dump)
            (folder / "next").rename(folder / f"{number}.npy")
    return folder


def found(made, methods=METHODS):
    return chirpline.find_pulses(chirpline.load_deployment(made, methods=methods))


def test_every_method_finds_the_pulse_through_uneven_gains_a_bright_sky_and_interference(tmp_path):
    rng, array = np.random.default_rng(2), chirpline.load_deployment(scene()).array
    gains = np.exp(rng.uniform(-1.5, 1.5, (8, len(HZ), 2)) + 2j * np.pi * rng.random((8, len(HZ), 2)))
    write_calibration(
        tmp_path / "g.npz", replace(array, calibration=Calibration(gains=gains, frequencies_hz=HZ))
    )
    data = sky(snr=150, steady=1.0)
    data[100:130, :, 7] += 30 * fringes(*PLACE_DEG)[:, 7]
    data[480:483, :, 20:23] += 20 * fringes(200, 0)[:, 20:23]
    save(tmp_path / "spoilt", 1e4 * data * gains[FIRST] * gains[SECOND].conj())
    clean = found(tables(save(tmp_path / "clean", sky(snr=150, steady=1.0))))
    spoilt = found(tables(tmp_path / "spoilt", telescope={"calibration": str(tmp_path / "g.npz")}))
    for pulses in (clean, spoilt):
        assert sorted(pulse.method for pulse in pulses) == sorted(METHODS)
    best = {pulse.method: pulse.snr for pulse in clean}
    assert 0.88 * 150 < best["fourier-tree"] < 152
    for pulse in spoilt:
        assert pulse.snr == pytest.approx(best[pulse.method], rel=0.06)
        assert (pulse.time_s, pulse.dm) == (pytest.approx(0.3, abs=0.006), pytest.approx(50, abs=4))
        assert separation_deg((pulse.az_deg, pulse.el_deg), PLACE_DEG) < 0.03


def test_an_injected_pulse_has_its_snr_with_an_antenna_flagged(tmp_path):
    pulse = {"time_s": 0.3, "dm": 50.0, "width_s": 0.004, "snr": 60.0, "offset_deg": 0.4, "bearing_deg": 60.0}
    changes = {"conditioning": {"inject": {"pulses": [pulse]}}, "telescope": {"flag": ["ant03"]}}
    (got,) = found(tables(save(tmp_path, sky(times_s=())), **changes), ["fourier-tree"])
    assert got.injected and got.time_s == pytest.approx(0.3, abs=0.001)
    assert got.snr == pytest.approx(60 * (6 / 7) ** 0.5 * 0.94, rel=0.06)  # no autocorrelations, and a boxcar
    assert np.degrees(got.offset) == pytest.approx([0.346, 0.2], abs=0.01)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"search": {"methods": ["direct-tree"]}}, "direct-tree needs each antenna's voltages"),
        ({"refine": {}}, "Refining needs voltages, and this source has visibilities"),
        ({"conditioning": {"channels": 64}}, "only voltages can be split"),
        ({"telescope": {"flag": [f"ant0{n}" for n in range(7)]}}, "Fewer than two antennas"),
    ],
)
def test_what_needs_voltages_is_refused_at_start_up(tmp_path, changes, message):
    with pytest.raises(InputError, match=message):
        Graph(chirpline.load_deployment(tables(tmp_path, "live-dumps", **changes)))


def test_without_the_extra_the_message_names_it(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyuvdata", None)
    (path := tmp_path / "sky.uvh5").write_bytes(b"\x89HDF\r\n\x1a\n Header\0")
    with pytest.raises(
        InputError, match=r"sky.uvh5 needs the uvdata extra: pip install 'chirpline\[uvdata\]'"
    ):
        plan_recordings([str(path)], {"dm_max": 100}, [])


def test_a_live_source_passes_its_check(tmp_path):
    data = sky(50, ()).astype(np.complex64)
    expected = chirpline.Block(data, chirpline.CorrelatorStream.axes, 0)
    check_live_source(
        chirpline.load_deployment(tables(tmp_path, "live-dumps")), lambda: save(tmp_path, data), expected
    )


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*replay was not checked")
def test_the_stages_keep_the_rules(tmp_path):
    made = tables(save(tmp_path, sky(400, snr=400)), conditioning={"inject": {"every_s": 0.2}})
    names = "source", "weigh", "inject", "fourier-tree.integrate", "chirpolator-subband.integrate"
    assert len(check_deployment(chirpline.load_deployment(made, methods=METHODS), *names)) == 5


@pytest.mark.slow
def test_shards_and_resuming_change_nothing_and_missing_dumps_are_listed(tmp_path):
    folder = save(tmp_path / "dumps", sky(1900, (0.3, 0.93, 1.7)), missing=range(1200, 1300))
    made = tables(
        folder, search={"methods": METHODS[:2]}, sinks={"plots": False}, runtime={"block_samples": 128}
    )
    whole = [(pulse.method, pytest.approx(pulse.snr, rel=0.003)) for pulse in found(made, METHODS[:2])]
    assert len(whole) == 6
    made["runtime"] |= {"band_shards": 2, "time_shards": 2, "workers": 1}
    with command(tmp_path, made) as process:
        wait_for_status(tmp_path / "out", lambda status: searched(status, METHODS[0]))
        process.terminate()
        process.wait(PATIENCE_S)
    result = run(made, tmp_path / "out", resume=True)
    rows = sorted(candidates(tmp_path / "out"), key=lambda row: (float(row["time_s"]), row["method"]))
    assert [(row["method"], float(row["snr"])) for row in rows] == whole
    spans = {
        (span["start_s"], span["end_s"], span["cause"])
        for span in read(tmp_path / "out", "run")["unsearched"]
    }
    assert spans == {(1.2, 1.3, "masked")}
    for totals in result.telemetry["methods"].values():
        assert totals["samples"]["received"] == 1900 and 100 <= totals["samples"]["masked"] < 110


@pytest.mark.slow
def test_a_live_run_is_steered(tmp_path):
    data, out = sky(2600, (0.3, 2.2)), tmp_path / "out"
    folder = save(tmp_path / "dumps", data[:700])
    with command(tmp_path, tables(folder, "live-dumps", sinks={"plots": False})) as process:
        wait_for_status(out, lambda status: status["stages"]["weigh"]["blocks"] >= 10)
        with pytest.raises(InputError, match="has no voltages"):
            chirpline.control(out, "dump", duration_s=0.1)
        assert chirpline.control(out, "flag", antennas=["ant01", "ant02", "ant03"])["time_s"] < 1.5
        save(folder, data[700:], first=700)
        chirpline.control(out, "stop")
        assert process.wait(PATIENCE_S) == 0, process.stderr.read()
    before, after = (float(row["snr"]) for row in candidates(out))
    assert 0.88 * 60 < before < 62 and after == pytest.approx(before * (10 / 28) ** 0.5, rel=0.08)
