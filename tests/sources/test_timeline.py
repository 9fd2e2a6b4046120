"""Lists of files, and how they are placed in time. DADA stands for every format."""

import numpy as np
import pytest

import chirpline
from chirpline import InputError
from chirpline_plugins.commands.recordings import plan_recordings
from recordings import START_NS, noise, opened, read_all, write_dada, write_filterbank

TRUTH = noise(3, 120, 1, 1, 2)


def piece(folder, name, antenna, start, end, **keys):
    return write_dada(folder / name, TRUTH[antenna, start:end], OBS_OFFSET=2 * start, **keys)


@pytest.mark.parametrize("name", ["ant{a}_{t}.dada", "{t}_ant{a}.dada"])
def test_a_glob_of_split_files_in_either_order(tmp_path, name):
    folder = tmp_path / "night [1]"
    folder.mkdir()
    for antenna in range(3):
        for start in range(0, 120, 10):
            piece(folder, name.format(a=antenna + 9, t=start), antenna, start, start + 13, OBS_OVERLAP=6)
    _, data, valid = read_all("dada", folder / "*.dada", 3)
    assert np.array_equal(data, TRUTH) and valid.all()


def test_late_short_and_missing_files_are_masked(tmp_path, caplog):
    spans = [(0, 30, 120), (1, 10, 50), (1, 70, 120), (2, 10, 90)]
    paths = [piece(tmp_path, f"f{n}", *span) for n, span in enumerate(spans)]
    held = np.zeros(TRUTH.shape, bool)
    for antenna, start, end in spans:
        held[antenna, start:end] = True
    stream, data, valid = read_all("dada", paths, 3)
    assert stream.start_ns == START_NS + 10_000
    assert np.array_equal(valid, held[:, 10:]) and np.array_equal(data, (TRUTH * held)[:, 10:])
    assert "masked" in caplog.text


@pytest.mark.parametrize("kept_bytes", [0, 101])
def test_a_truncated_file_is_read_as_far_as_it_goes(tmp_path, caplog, kept_bytes):
    paths = [piece(tmp_path, f"a{n}", n, 0, 120, FILE_SIZE=240) for n in range(3)]
    paths[1].write_bytes(paths[1].read_bytes()[: 4096 + kept_bytes])
    valid = read_all("dada", paths, 3)[2]
    assert valid[..., 0].sum(axis=(1, 2, 3)).tolist() == [120, kept_bytes // 2, 120]
    assert "a1 is truncated" in caplog.text


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"FREQ": 401}, "centre frequency is 400 MHz in .*a0 but 401 MHz in .*a1"),
        ({"BW": -1}, "bandwidth"),
        ({"NPOL": 2}, "polarisations"),
        ({"UTC_START": "2025-03-02-00:00:00"}, "headers disagree.*starts"),
        ({"PICOSECONDS": 200 * 10**6}, "headers disagree.*starts"),
    ],
)
def test_headers_that_disagree(tmp_path, keys, message):
    paths = [piece(tmp_path, f"a{n}", n, 0, 120, **(keys if n == 1 else {})) for n in range(3)]
    with pytest.raises(InputError, match=message):
        opened("dada", paths, 3)


@pytest.mark.parametrize(
    ("keys", "tracked", "outcome"),
    [
        ({"DEC": "22:00:20"}, True, "joined"),
        ({"SOURCE": "unset", "RA": None}, True, "joined"),
        ({"SOURCE": "two"}, True, "warned"),
        ({"SOURCE": "two", "RA": None}, True, "warned"),
        ({"DEC": "23:00:00"}, True, "warned"),  # The primary beam is 4.3 degrees wide.
        ({"DEC": "25:00:00"}, True, "refused"),
        ({"RA": "06:34:00"}, False, "warned"),
    ],
)
def test_voltages_of_another_field_are_never_joined_silently(tmp_path, caplog, keys, tracked, outcome):
    field = {"SOURCE": "one", "RA": "05:34:00", "DEC": "22:00:00"}
    paths = [piece(tmp_path, "a", 0, 0, 60, **field), piece(tmp_path, "b", 0, 60, 120, **field | keys)]
    if outcome == "refused":
        with pytest.raises(InputError, match=r"'one' at RA 83.5000, Dec 22.0000, but .* Dec 25.0000"):
            opened("dada", paths, tracked=tracked)
    else:
        assert opened("dada", paths, tracked=tracked)[1].samples == 120
        assert ("with one pointing" in caplog.text) == (outcome == "warned")


def test_spectra_of_another_field_are_another_recording(tmp_path):
    for number, dec in enumerate((220000.0, 220010.0, -633000.0)):
        keys = {"tstart": 60735 + number * 0.1 / 86_400, "src_raj": 53400.0, "src_dej": dec}
        write_filterbank(tmp_path / f"f{number}", noise(1600).tobytes(), **keys)
    planned = plan_recordings([str(tmp_path / "f?")], {"dm_max": 10}, [])
    streams = [deployment.open_source().describe() for deployment in planned.values()]
    assert [(stream.samples, stream.pointing.latitude_deg) for stream in streams] == [(200, 22), (100, -63.5)]
    with pytest.raises(InputError, match="each pointing"):
        opened("filterbank", tmp_path / "f?")


def test_lists_that_do_not_fit(tmp_path):
    paths = [piece(tmp_path, f"a{n}", n, 0, 120) for n in range(3)]
    (tmp_path / "empty").touch()
    for files, message in [
        (paths[:2], "table has 3 antennas, but source.files holds 2"),
        ([*paths[:2], paths[0]], "listed twice"),
        ([tmp_path / "absent"], "absent: no such file"),
        (tmp_path / "*.raw", "no file matches"),
        (tmp_path, "not a regular file"),
        (tmp_path / "empty", "is empty"),
    ]:
        with pytest.raises(InputError, match=message):
            opened("dada", files, 3)


def test_names_are_relative_to_the_deployment_and_samples_land_in_the_given_memory(tmp_path):
    for antenna in range(3):
        piece(tmp_path, f"a{antenna}.dada", antenna, 0, 120)
    (tmp_path / "d.toml").write_text(
        "[telescope]\nlatitude_deg = 0\nlongitude_deg = 0\ndish_diameter_m = 5\n"
        "antennas = { count = 3, max_baseline_m = 100 }\n[pointing]\nazimuth_deg = 0\nelevation_deg = 90\n"
        '[source]\nkind = "dada"\nfiles = "a*.dada"\n'
    )
    slot = np.empty_like(TRUTH)
    source = chirpline.load_deployment(tmp_path / "d.toml").open_source(empty=lambda shape, dtype: slot)
    source.describe()
    assert np.shares_memory(source.read(0, 120).data, slot) and np.array_equal(slot, TRUTH)


@pytest.mark.parametrize("width_mhz", [2, -2])
def test_files_that_hold_parts_of_the_band_are_joined(tmp_path, width_mhz):
    stored = noise(3, 2, 50, 2, 1, 2)  # part of the band, antenna, and then as in a file
    for part, antenna in np.ndindex(3, 2):
        samples = stored[part, antenna, : 40 if (part, antenna) == (1, 0) else 50]
        write_dada(tmp_path / f"a{antenna}_{2 - part}", samples, FREQ=400 + 2 * part, BW=width_mhz, NCHAN=2)
    stream, data, valid = read_all("dada", str(tmp_path / "a*"), 2)
    assert stream.band == chirpline.Band(399e6, 6e6, 6)
    for part in range(3):
        _, alone, alone_valid = read_all("dada", str(tmp_path / f"a?_{2 - part}"), 2)
        own = np.s_[:, :, 2 * part : 2 * part + 2]
        assert np.array_equal(data[own], alone) and np.array_equal(valid[own], alone_valid)
    source, _ = opened("dada", str(tmp_path / "a*"), 2)
    assert not source.part(range(3)) and source.part(range(2, 6))
    assert np.array_equal(source.read(0, 50).data, data[:, :, 2:])


def test_filterbank_files_that_hold_parts_of_the_band_are_joined(tmp_path):
    spectra = np.random.default_rng(0).integers(1, 255, (20, 16)).astype(np.uint8)
    for name, first_mhz, own in (("high", 1500.0, spectra[:, :8]), ("low", 1492.0, spectra[:, 8:])):
        write_filterbank(tmp_path / name, own.tobytes(), fch1=first_mhz, foff=-1.0, nchans=8, nbits=8)
    stream, data, _ = read_all("filterbank", str(tmp_path / "*"))
    assert stream.top_hz == 1500e6 and np.array_equal(data[:, 0], spectra[:, ::-1])
