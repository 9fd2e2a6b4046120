import csv

import numpy as np
import pytest

import chirpline
from following import Following, assert_measured, small_scene
from scenes import TRACKED


@pytest.fixture(scope="module")
def written(tmp_path_factory):
    out = tmp_path_factory.mktemp("dumps")
    tables = small_scene(
        {"dm": 60.0, "time_s": 0.2},
        source={"bandwidth_mhz": 2.0, "duration_s": 0.45},
        search={"dm_min": 20.0, "dm_max": 80.0},
        telescope={"antennas": {"count": 5}},
        pointing=TRACKED,
    )
    following = Following(tables, out, write_voltages=True, write_filterbank=True)
    guess = following.as_tree(*following.truth)
    for _replay in range(2):
        (refined,) = following.refine(guess)
    return out, following, refined


def test_the_voltages_read_back_exactly(written):
    out, following, refined = written
    deployment = chirpline.load_deployment(out / "voltages" / refined.name / "deployment.toml")
    source = deployment.open_source()
    stream = source.describe()
    first = round((stream.start_ns - following.stream.start_ns) * 1e-9 * stream.sample_rate_hz)
    assert 0 < first < 0.19 * stream.sample_rate_hz < 0.24 * stream.sample_rate_hz < first + stream.samples
    assert np.array_equal(
        source.read(0, stream.samples).data, following.data[:, first : first + stream.samples]
    )
    assert np.array_equal(stream.array.positions_m, following.stream.array.positions_m)
    assert (stream.band, stream.pointing) == (following.stream.band, following.stream.pointing)
    assert deployment.search == following.deployment.search


def test_your_makes_a_centred_candidate_from_the_filterbank(written):
    your = pytest.importorskip("your.candidate")
    out, _, refined = written
    with (out / "filterbanks" / "candmaker.csv").open() as table:
        (row,) = csv.DictReader(table)
    assert row["file"].endswith(f"{refined.name}.fil")
    made = your.Candidate(
        [row["file"]], dm=float(row["dm"]), tcand=float(row["stime"]), width=2 ** int(row["width"]), device=-1
    )
    made.get_chunk()
    made.dedisperse()
    profile = np.convolve(made.dedispersed.mean(axis=1) - 1, np.ones(3), "same")
    assert abs(profile.argmax() - len(profile) / 2) <= 2
    assert profile.max() > 25 * profile[: len(profile) // 3].std()


def test_a_search_of_the_filterbank_finds_the_same_pulse(written):
    out, following, refined = written
    (pulse,) = following.truth
    assert_measured(refined, pulse)
    source = {"kind": "filterbank", "files": [str(out / "filterbanks" / f"{refined.name}.fil")]}
    search = {"methods": ["tree"], "dm_min": 20.0, "dm_max": 80.0}
    (found,) = chirpline.find_pulses(chirpline.load_deployment({"source": source, "search": search}))
    assert found.dm == pytest.approx(pulse.dm, abs=2)
    assert (found.mjd - pulse.mjd) * 86400 == pytest.approx(0, abs=1e-3)
    assert found.snr > 0.75 * pulse.snr
