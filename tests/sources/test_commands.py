"""`chirpline search` and `chirpline init`."""

import csv
import json
import tomllib
from pathlib import Path

import numpy as np
import pytest

import chirpline
import command_line
import recordings
from chirpline import InputError
from chirpline_plugins.commands.init import init
from chirpline_plugins.commands.recordings import plan_recordings
from chirpline_plugins.commands.search import search
from chirpline_plugins.sources.detect import detect_kind
from recordings import noise, write_dada, write_filterbank

SITE = ["telescope.latitude_deg=34", "telescope.longitude_deg=-107", "telescope.height_m=0"]


@pytest.fixture(autouse=True)
def _in_a_folder_of_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("antennas.csv").write_text("name,east_m,north_m,up_m\na,0,0,0\nb,50,10,0\nc,-20,70,0\n")


def burst(time_s, seed):
    """Two seconds from 400 MHz down, with a pulse of DM 100."""
    power = np.random.default_rng(seed).normal(100, 10, (2000, 64))
    gigahertz = 0.4 - 1e-4 * np.arange(64)
    arrivals_ms = 1e3 * time_s + 4.148808 * 100 * (gigahertz**-2 - 0.4**-2)
    return (power + 15 * np.exp(-0.5 * ((np.arange(2000)[:, None] - arrivals_ms) / 2) ** 2)).astype(np.uint8)


def write(name, power, start_s=0.0, **keys):
    keys = {"nchans": 64, "fch1": 400.0, "foff": -0.1, "tstart": 60735 + start_s / 86_400} | keys
    return str(write_filterbank(Path(name), power.tobytes(), **keys))


def test_files_that_follow_on_are_one_recording_and_others_are_apart():
    split = burst(0.96, 0)
    files = [
        write("b.fil", split[1000:], 1.0),
        write("a.fil", split[:1000]),
        write("=c", burst(0.5, 1), 60.0),
    ]
    search(files, dm_max=200, out=Path("out"))
    with Path("out/candidates.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert [row["recording"] for row in rows] == ["a", "_c"]
    assert [float(row["time_s"]) for row in rows] == pytest.approx([0.96, 0.5], abs=0.003)
    assert [float(row["dm"]) for row in rows] == pytest.approx([100, 100], abs=5)
    assert all((Path("out") / row["plot"]).exists() for row in rows)
    with pytest.raises(InputError, match="--overwrite"):
        search(files, dm_max=200, out=Path("out"))


def test_the_coherent_dm_is_checked_and_reaches_the_source():
    file = write("a.fil", burst(0.5, 0))
    for bad in (-1.0, float("nan")):
        with pytest.raises(InputError, match=r"source\.coherent_dm"):
            search([file], dm_max=200, out=Path("out"), coherent_dm=bad)
    command_line.chirpline("search", file, "--dm-max", 200, "--coherent-dm", 99.5, "--out", "out", cwd=Path())
    assert json.loads(Path("out/run.json").read_text())["deployment"]["source"]["coherent_dm"] == 99.5


def test_beams_are_joined_only_with_themselves():
    power = burst(0.1, 0)[:1000]
    files = [
        write(f"{name}.fil", power, float(name[1]), src_raj=position, src_dej=position)
        for name, position in (("a0", 1.0), ("b0", 2.0), ("b1", 2.0), ("a1", 1.0))
    ]
    planned = plan_recordings(files, {"dm_max": 100}, [])
    joined = [[Path(name).stem for name in one.open_source().options.files] for one in planned.values()]
    assert joined == [["a0", "a1"], ["b0", "b1"]]


@pytest.mark.parametrize(
    ("bad", "message"),
    [
        (lambda: write("z.fil", noise(64), 50.0, nbits=3), "nbits is '3'"),
        (lambda: write("z.fil", noise(64), 50.0), "z.fil lasts"),
        (lambda: str(write_dada(Path("z.fil"), noise(64))), "holds voltages"),
        (lambda: "antennas.csv", "is text, which"),
    ],
)
def test_every_file_is_checked_before_any_is_searched(bad, message):
    with pytest.raises(InputError, match=message):
        search([write("a.fil", burst(0.5, 0)), bad()], dm_min=10, dm_max=200, out=Path("out"))
    assert not Path("out").exists()


@pytest.mark.slow
def test_the_askap_burst_is_the_same_candidate_in_both_formats(real_files, tmp_path):
    found = []
    for suffix in ("fil", "fits"):
        path = real_files / f"pulses/askap_frb180417_beam28.{suffix}"
        command_line.chirpline("search", path, "--dm-max", 1000, "--out", suffix, cwd=tmp_path)
        (row,) = command_line.candidates(tmp_path / suffix)
        found.append([float(row[column]) for column in ("dm", "time_s", "snr")])
    dm, time_s, snr = found[0]
    assert abs(dm - 475) < 4 and abs(time_s - 2.028) < 0.004 and snr >= 14
    assert found[1] == pytest.approx(found[0], rel=1e-3)


def test_formats_are_told_by_content():
    Path("guppi").write_bytes(recordings.guppi_block(bytes(256)))
    Path("vdif").write_bytes(2 * recordings.vdif_frame(noise(8, 2, 2), 0, 0))
    Path("lwa").write_bytes(recordings.tbx_frame(noise(2, 2, 2, 2), 0, 0))
    recordings.write_psrfits(Path("psrfits"), noise(1, 8, 1, 8))
    write_dada(Path("dada"), noise(8))
    write("filterbank", noise(64))
    assert [detect_kind(Path(kind)) for kind in recordings.SOURCES] == list(recordings.SOURCES)


def voltages(**keys):
    names = ('a"1.dada', 'a"10.dada', 'a"2.dada')
    return [str(write_dada(Path(name), noise(200_000, 2), **keys)) for name in names]


def test_init_writes_a_deployment_that_loads_from_another_folder():
    settings = [*SITE, "telescope.dish_diameter_m=25", "search.dm_max=3"]
    init(voltages(RA="06:00:00", DEC="+45:00:00"), Path("antennas.csv"), Path("sub/d.toml"), settings)
    deployment = chirpline.load_deployment("sub/d.toml")
    source = deployment.open_source()
    assert source.describe().pointing == chirpline.Pointing(90, 45, tracked=True)
    assert [Path(name).stem for name in source.options.files] == ['a"1', 'a"2', 'a"10']
    assert 0 == deployment.search.dm_min < deployment.search.dm_max == 3


def test_init_says_what_it_could_not_tell_and_guesses_nothing(capsys):
    init(voltages(), Path("antennas.csv"), settings=["pointing.azimuth_deg=0", "pointing.elevation_deg=80"])
    said = capsys.readouterr().out
    assert (
        "telescope.latitude_deg" in said and "telescope.dish_diameter_m" in said and "pointing." not in said
    )
    tables = tomllib.loads(Path("deployment.toml").read_text())
    assert tables["telescope"] == {"antennas": "antennas.csv"}
    assert tables["pointing"] == {"azimuth_deg": 0, "elevation_deg": 80}
    with pytest.raises(InputError, match="--overwrite"):
        init()
    with pytest.raises(InputError, match="--antennas"):
        init(voltages(), out=Path("other.toml"))


@pytest.mark.parametrize(
    ("antennas", "samples", "step"),
    [(3, 5000, "chirpline plan"), (3, 10, "chirpline image"), (1, 5000, "--method power-beam")],
)
def test_init_suggests_a_step_that_suits_the_recording(capsys, antennas, samples, step):
    files = [str(write_dada(Path(f"{name}.dada"), noise(samples, 2))) for name in "abc"[:antennas]]
    init(files, Path("antennas.csv"), settings=[f"telescope.use={list('abc'[:antennas])}"])
    assert step in capsys.readouterr().out.partition("Next:")[2]


def test_the_example_finds_its_pulse():
    init()
    (found,) = chirpline.find_pulses(chirpline.load_deployment("deployment.toml"))
    assert found.dm == pytest.approx(50, abs=3) and found.time_s == pytest.approx(0.2, abs=0.003)


@pytest.mark.parametrize(("method", "share"), [("direct-tree", 0), ("chirpolator", 1 / 20)])
def test_init_leaves_out_the_lowest_dms_only_for_a_chirp_method(method, share):
    init(settings=[f"search.methods=['{method}']"])
    search = chirpline.load_deployment("deployment.toml").search
    assert search.dm_min == pytest.approx(share * search.dm_max, rel=0.05)
