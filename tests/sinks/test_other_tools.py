from datetime import UTC, datetime

import numpy as np
import pytest

from chirpline_plugins.sinks.heimdall import Heimdall
from chirpline_plugins.sinks.singlepulse import SinglePulse
from chirpline_plugins.sinks.voevent import VOEvent
from sinking import REFINED, SPECTRA, VOLTAGES, candidate, feed, opened

voeventparse = pytest.importorskip("voeventparse")


def test_lists_count_in_a_filterbanks_own_samples_once_and_without_injections(tmp_path):
    for kind in (Heimdall, SinglePulse) * 2:
        feed(
            opened(kind, tmp_path, SPECTRA),
            candidate(),
            candidate(2.0, injected=True),
            candidate(3.0, rejected="x"),
        )
    assert np.loadtxt(tmp_path / "tree.cand").tolist() == [20, 1500, 1.5, 2, 0, 300, 1, 1498, 1501]
    assert np.loadtxt(tmp_path / "tree.singlepulse").tolist() == [300, 20, 1.5, 1500, 4]


def test_times_move_to_the_reference_frequency_and_refined_values_are_used(tmp_path):
    for kind in (Heimdall, SinglePulse):
        feed(opened(kind, tmp_path, reference_mhz=1400.0, sample_s=1e-4), candidate(columns=REFINED))
    time_s = 1.501 + 4.148808e-3 * 301.5 * (1.4**-2 - 1.456**-2)
    expected = [301.5, 31, time_s, round(time_s / 1e-4), 30]
    assert np.loadtxt(tmp_path / "tree.singlepulse") == pytest.approx(expected, abs=1e-6)
    assert np.loadtxt(tmp_path / "tree.cand")[[5, 0, 2, 1, 3]] == pytest.approx([*expected[:4], 5], abs=1e-6)


def test_lists_exist_when_nothing_is_found(tmp_path):
    for kind in (Heimdall, SinglePulse):
        opened(kind, tmp_path).flush()
    assert (tmp_path / "tree.cand").read_text() == ""
    assert (tmp_path / "tree.singlepulse").read_text().split()[:3] == ["#", "DM", "Sigma"]


def event(folder):
    (path,) = (folder / "voevents").iterdir()
    packet = voeventparse.loads(path.read_bytes())
    voeventparse.assert_valid_as_v2_0(packet)
    return packet


def test_a_voevent_is_valid_and_reads_back(tmp_path):
    hostile = '<a b="c">&\x00é'
    feed(opened(VOEvent, tmp_path, telescope=hostile, role="observation"), candidate(columns=REFINED))
    packet = event(tmp_path)
    position, groups = voeventparse.get_event_position(packet), voeventparse.get_grouped_params(packet)
    assert (position.ra, position.dec, position.err) == (70.2, -50.2, 0.005)
    assert voeventparse.get_event_time_as_utc(packet) == datetime(2025, 3, 1, 0, 0, 1, 751_000, UTC)
    assert groups["observatory parameters"]["telescope"]["value"] == hostile.replace("\x00", " ")
    values = {name: param["value"] for name, param in groups["event parameters"].items()}
    assert (values["dm"], values["width"], values["reference_frequency"]) == ("301.5", "3", "1456")
    infinite_s = float(values["time_at_infinite_frequency"].rpartition(":")[2])
    assert infinite_s == pytest.approx(1.751 - 4.148808e-3 * 301.5 / 1.456**2, abs=1e-6)
    assert packet.attrib["role"] == "observation"


@pytest.mark.parametrize("caveat", [None, "another position fits as well"])
def test_a_voevent_carries_the_caveat(caveat, tmp_path):
    feed(opened(VOEvent, tmp_path), candidate(caveat=caveat))
    parameters = voeventparse.get_grouped_params(event(tmp_path))["event parameters"]
    assert parameters.get("caveat", {}).get("value") == caveat


@pytest.mark.parametrize(
    ("stream", "options", "radius_deg"),
    [(VOLTAGES, {}, 0.0323), (SPECTRA, {"beam_radius_deg": 0.2}, 0.2), (SPECTRA, {}, None)],
)
def test_a_position_comes_only_with_an_error(stream, options, radius_deg, tmp_path):
    feed(opened(VOEvent, tmp_path, stream, **options), candidate())
    radii = [float(each) for each in event(tmp_path).iter("Error2Radius")]
    assert radii == pytest.approx([radius_deg] if radius_deg else [], rel=0.01)


def test_only_real_pulses_are_alerts_and_only_once(tmp_path):
    doubted = candidate(3.0, columns={"refined_status": "not confirmed: too faint in the beam"})
    found = candidate(), candidate(2.0, injected=True), doubted, candidate(4.0, rejected="outside")
    assert feed(opened(VOEvent, tmp_path), *found).counters == {"events": 1, "withheld": 2}
    assert feed(opened(VOEvent, tmp_path), *found).counters["events"] == 0
    assert event(tmp_path).attrib["ivorn"].endswith(candidate().name)
