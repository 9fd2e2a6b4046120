from dataclasses import replace
from datetime import UTC, datetime

import numpy as np
import pytest
from astropy.coordinates import SkyCoord

from chirpline import Pointing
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


LABELS = {"source": "Crab\n= 1", "telescope": "Parkes", "backend": "Medusa", "bits": "2", "beam_deg": "0.25"}
LABELLED = replace(SPECTRA, labels=LABELS, pointing=Pointing(83.625, -0.5, tracked=True))


def inf_values(folder):
    return [line[43:] for line in (folder / "tree.inf").read_text().splitlines()[:19]]


def test_a_presto_list_has_the_inf_of_its_file(tmp_path):
    opened(SinglePulse, tmp_path, LABELLED, telescope="").flush()
    values = inf_values(tmp_path)
    assert values[:6] == ["tree", "Parkes", "Medusa", "Crab   1", "05:34:30.0000", "-00:30:00.0000"]
    assert [float(value) for value in values[7:12]] == pytest.approx(
        [60735 + 0.25 / 86_400, 0, 1e4, 1e-3, 0], 1e-14
    )
    assert [float(value) for value in values[13:]] == [900, 0, 1200.5, 256, 256, 1]


def test_the_inf_of_a_live_run_reaches_its_last_pulse(tmp_path):
    sink = opened(SinglePulse, tmp_path, replace(VOLTAGES, samples=None), sample_s=0.01)
    feed(sink, candidate(), candidate(500.0)).flush()
    samples, sample_s = map(float, inf_values(tmp_path)[9:11])
    assert sample_s == 0.01 and 500 < samples * sample_s < 600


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


def test_a_voevent_keeps_to_the_frb_standard(tmp_path):
    feed(opened(VOEvent, tmp_path, LABELLED, telescope="", contact_email="a@b.org", tsys_k=21.0), candidate())
    packet = event(tmp_path)
    assert (packet.Who.Author.contactName, packet.Who.Author.contactEmail) == ("Parkes", "a@b.org")
    given = {param.get("name"): param.get("value") for param in packet.iter("Param")}
    galactic = SkyCoord(70.1, -50.1, unit="deg").galactic
    expected = {"beam_semi-major_axis": 7.5, "beam_semi-minor_axis": 7.5, "sampling_time": 1, "nchan": 256}
    expected |= {"bits_per_sample": 2, "tsys": 21, "gl": galactic.l.deg, "gb": galactic.b.deg}
    assert {name: float(given[name]) for name in expected} == pytest.approx(expected, abs=1e-4)
    assert given["backend"] == "Medusa" and "gain" not in given
    assert voeventparse.get_event_position(packet).err == 0.125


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
