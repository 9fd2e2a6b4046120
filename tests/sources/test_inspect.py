"""`chirpline inspect` reports what was written, and marks what it cannot know."""

import json
from pathlib import Path

import numpy as np
import pytest
import tomli_w

import recordings
from chirpline_plugins.commands.inspection.display import as_text
from chirpline_plugins.commands.inspection.facts import examine
from command_line import chirpline
from recordings import write_dada, write_filterbank

TABLE = "name,east,north,flag\nA,0,0,0\nB,30,40,1\n"


def inspected(path, *settings):
    ((report, levels),) = examine([str(path)], settings)
    json.dumps(report, allow_nan=False)
    return report, levels, " ".join(as_text(report).split())


def normal(*shape, rms=10):
    return np.rint(np.random.default_rng(0).normal(0, rms, shape)).astype(np.int8)


def test_spectra_with_a_gap_and_a_dead_channel(tmp_path):
    values = (normal(1000, 16) + np.arange(100, 116)).astype(np.uint8)
    values[:, 3], values[:100] = 0, 0
    report, levels, text = inspected(write_filterbank(tmp_path / "a", values.tobytes(), tstart=60735.5))
    facts = report["recording"]
    assert (facts["bottom_mhz"], facts["top_mhz"], facts["sideband"]) == (1384.5, 1400.5, "lower")
    assert (facts["start_utc"], facts["duration_s"]) == ("2025-03-01T12:00:00", 1)
    assert (facts["levels"]["masked_share"], facts["levels"]["silent_channels"]) == (pytest.approx(0.1), 1)
    assert levels.bandpass == pytest.approx(values[100:].mean(axis=0)[::-1])
    assert "8-bit unsigned" in text and "assumed The header has no signed" in text and "10% masked" in text


def test_a_tone_is_drawn_at_its_sky_frequency(tmp_path):
    phases = 2 * np.pi * 0.25 * np.arange(4096)[:, None, None] - [0, np.pi / 2]
    samples = (normal(4096, 2, 2) + 20 * np.cos(phases)).astype(np.int8) * np.int8([[1], [0]])
    report, levels, _ = inspected(write_dada(tmp_path / "a", samples, NPOL=2, PICOSECONDS=250_000))
    assert np.linspace(*levels.band_mhz, 256, endpoint=False)[levels.bandpass.argmax()] == 400.25
    assert report["recording"]["start_utc"] == "2025-03-01T00:00:00.00000025"
    assert report["recording"]["levels"]["silent_inputs"] == [[0, 1]]
    assert report["recording"]["levels"]["rms"] == pytest.approx(samples.std())


def test_what_a_header_lacks_is_asked_for_and_not_made_up(tmp_path):
    path = write_dada(tmp_path / "a", normal(64, 2), FREQ=None, UTC_START=None)
    report, _, text = inspected(path)
    facts = report["recording"]
    assert not report["error"] and "source.centre_mhz" in text and "source.start_utc" in text
    assert (facts["top_mhz"], facts["start_mjd"], facts["bandwidth_mhz"]) == (None, None, 1)
    assert inspected(path, "source.centre_mhz=800")[0]["recording"]["top_mhz"] == 800.5


def test_vdif_frames_suggest_their_rate_only_if_a_second_ends(tmp_path):
    frames = [recordings.vdif_frame(normal(100, 2, 2), *divmod(n, 50)) for n in range(30, 80) if n != 60]
    (path := tmp_path / "a").write_bytes(b"".join(frames))
    report, _, text = inspected(path)
    facts = report["recording"]
    assert "source.bandwidth_mhz = 0.01," in text and "lacks 1 of 50 frames" in text
    assert (facts["start_utc"], facts["duration_s"], facts["top_mhz"]) == ("2025-01-01T00:00:00.6", 1, None)
    report, _, text = inspected(path, "source.paired_channels=true")
    assert "source.bandwidth_mhz = 0.005," in text and report["recording"]["duration_s"] == 1
    path.write_bytes(b"".join(frames[:10]))
    facts = inspected(path)[0]["recording"]
    assert (facts["samples"], facts["duration_s"], facts["bandwidth_mhz"]) == (1000, None, None)


def test_an_antenna_table(tmp_path):
    (path := tmp_path / "a.csv").write_text(TABLE)
    report, _, text = inspected(path, "telescope.dish_diameter_m=5")
    facts = report["array"]
    assert (facts["names"], facts["flagged"], facts["max_baseline_m"]) == (["A", "B"], ["B"], 50)
    assert (facts["site"], facts["dish_diameter_m"]) == (None, 5)
    assert "taken to be flat" in text and "telescope.latitude_deg" in text


def test_a_plugins_source_in_a_deployment(tmp_path):
    np.save(tmp_path / "v.npy", normal(2, 5000, 2))
    (tmp_path / "a.csv").write_text(TABLE)
    source = {"file": "v.npy", "start_utc": "2025-03-01T00:00:00Z", "bottom_mhz": 300, "bandwidth_mhz": 1}
    tables = {
        "plugins": [str(Path(__file__).parents[2] / "plugins/examples/npy_source.py")],
        "telescope": {"antennas": "a.csv", "latitude_deg": 1, "longitude_deg": 2, "dish_diameter_m": 3},
        "pointing": {"ra_deg": 10, "dec_deg": 20},
        "source": {"kind": "npy", **source},
    }
    (tmp_path / "d.toml").write_text(tomli_w.dumps(tables))
    facts = inspected(tmp_path / "d.toml")[0]["recording"]
    assert (facts["holds"], facts["antennas"], facts["duration_s"]) == ("voltages", 2, 0.005)
    assert facts["levels"]["rms"] == pytest.approx(10, rel=0.02)


@pytest.mark.slow
def test_the_command_goes_on_past_a_bad_file(tmp_path):
    write_filterbank(tmp_path / "$a^$.fil", normal(1000, 16).tobytes())
    (tmp_path / "b.gz").write_bytes(b"\x1f\x8b\x08" + bytes(20))
    done = chirpline("inspect", "b.gz", "*.fil", "--json", "--plot", "p.svg", cwd=tmp_path, status=2)
    printed = json.loads(done.stdout)
    bad, good = printed["files"]
    assert printed["version"] == 1 and "is compressed" in bad["error"] and "is compressed" in done.stderr
    assert "source.signed" in good["warnings"][0] and "$a^$.fil" in (tmp_path / "p.svg").read_text()


@pytest.mark.slow
def test_real_files_draw_no_doubt_on_their_coding(real_files):
    reports = [report for report, _ in examine([str(real_files / "*/*")], [])]
    doubted = [Path(own["path"]).name for own in reports if any("look" in text for text in own["warnings"])]
    # Its bytes are two's complement, against the standard: as offset binary they pile up at both ends.
    assert set(doubted) <= {"sample_mwa.vdif"} and sum(bool(own["recording"]) for own in reports) >= 20
