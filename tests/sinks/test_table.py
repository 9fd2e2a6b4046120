import csv
import resource
import signal
import subprocess
import sys
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from chirpline import InputError, RunError
from chirpline_plugins.sinks import files
from chirpline_plugins.sinks.heimdall import Heimdall
from chirpline_plugins.sinks.plots import Plots
from chirpline_plugins.sinks.singlepulse import SinglePulse
from chirpline_plugins.sinks.table import Table
from chirpline_plugins.sinks.voevent import VOEvent
from sinking import SPECTRA, candidate, feed, opened


def rows(folder, name="candidates.csv"):
    with (folder / name).open(newline="", encoding="utf-8") as table:
        return list(csv.DictReader(table))


@pytest.mark.parametrize("kind", [Table, Plots, Heimdall, SinglePulse, VOEvent])
def test_describing_writes_nothing(kind, tmp_path):
    opened(kind, tmp_path / "run")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("step", [feed, Table.flush])
def test_an_empty_run_has_a_header(step, tmp_path):
    step(opened(Table, tmp_path, columns=("refined_dm",)))
    assert (tmp_path / "candidates.csv").read_text() == (
        "method,snr,time_s,mjd,dm,width_s,az_deg,el_deg,ra_deg,dec_deg,name,injected,caveat,plot,refined_dm,"
        "low_mhz,high_mhz,known_source\n"
    )


def test_values_keep_their_precision_and_rejected_ones_go_apart(tmp_path):
    kept = candidate(86_000.123_456_7, width_s=None, injected=True, columns={"refined_dm": 300.012_34})
    feed(opened(Table, tmp_path, columns=("refined_dm", "unset")), kept, candidate(rejected="outside, far"))
    (row,) = rows(tmp_path)
    assert float(row["time_s"]) == kept.time_s
    assert (float(row["mjd"]) - 60_735) * 86_400 == pytest.approx(86_000.373_456_7, abs=1e-6)
    assert (row["width_s"], row["unset"], row["injected"], row["dec_deg"]) == ("", "", "true", "-50.1000000")
    assert (row["refined_dm"], row["plot"]) == ("300.01234", f"plots/{kept.name}.png")
    assert [row["reason"] for row in rows(tmp_path, "rejected.csv")] == ["outside, far"]


def test_both_tables_give_the_band(tmp_path):
    band = {"low_mhz": 1200.0, "high_mhz": 1200.015625}
    feed(opened(Table, tmp_path), candidate(1.0, **band), candidate(2.0, rejected="outside", **band))
    for name in ("candidates.csv", "rejected.csv"):
        assert [{key: float(row[key]) for key in band} for row in rows(tmp_path, name)] == [band]


def test_tables_without_the_band_gain_its_columns(tmp_path):
    feed(opened(Table, tmp_path), candidate(1.0), candidate(2.0, rejected="outside, far"))
    whole = {path: path.read_text() for path in tmp_path.iterdir()}
    for path, text in whole.items():
        path.write_text(
            text.replace(",low_mhz,high_mhz,known_source", "").replace(",,,\n", "\n") + "tree,20.0"
        )
    feed(opened(Table, tmp_path), candidate(1.0))
    assert {path: path.read_text() for path in tmp_path.iterdir()} == whole


def test_a_caveat_has_its_column(tmp_path):
    feed(opened(Table, tmp_path), candidate(1.0), candidate(2.0, caveat="cut short, and faint"))
    assert [row["caveat"] for row in rows(tmp_path)] == ["", "cut short, and faint"]


@given(text=st.text() | st.sampled_from(["=1+1", " @x", "\t-2", '+",\n']))
def test_text_stays_one_harmless_cell(text, tmp_path_factory):
    folder = tmp_path_factory.mktemp("text")
    for _replay in range(2):
        feed(opened(Table, folder, columns=("note",)), candidate(method=text, columns={"note": text}))
    (row,) = rows(folder)
    assert (folder / "candidates.csv").read_bytes().count(b"\n") == 2
    assert row["note"].endswith(text) or not text.isprintable()
    assert not any(row[key].lstrip().startswith(("=", "+", "-", "@")) for key in ("note", "method", "name"))


@given(cut=st.floats(0, 1))
def test_a_file_cut_anywhere_is_mended_by_a_replay(cut, tmp_path_factory):
    folder = tmp_path_factory.mktemp("torn")
    path, found = folder / "candidates.csv", [candidate(time_s) for time_s in (1.0, 2.0, 3.0)]
    feed(opened(Table, folder), *found)
    whole = path.read_bytes()
    path.write_bytes(whole[: round(cut * len(whole))])
    feed(opened(Table, folder), *found, *found)
    assert path.read_bytes() == whole


def test_a_saturated_filter_neither_loses_nor_doubles_rows(tmp_path, monkeypatch):
    monkeypatch.setattr(files, "_FILTER_BITS", 8)
    sink = opened(Table, tmp_path)
    for first in (0, 20, 0):
        feed(sink, *(candidate(float(time_s), snr=9.0 + first) for time_s in range(first, first + 30)))
    assert [float(row["time_s"]) for row in rows(tmp_path)] == list(range(50))


def test_a_row_survives_a_kill(tmp_path):
    script = (
        "import os, pathlib, sys, sinking; from chirpline_plugins.sinks.table import Table;"
        "sinking.feed(sinking.opened(Table, pathlib.Path(sys.argv[1])), sinking.candidate());"
        "os.kill(os.getpid(), 9)"
    )
    run = subprocess.run([sys.executable, "-c", script, tmp_path], cwd=Path(__file__).parents[1])
    assert run.returncode == -signal.SIGKILL
    assert [row["name"] for row in rows(tmp_path)] == [candidate().name]


def test_a_write_that_runs_out_of_room_leaves_a_valid_file(tmp_path):
    sink = feed(opened(Table, tmp_path), candidate(1.0))
    before, limits = (tmp_path / "candidates.csv").read_bytes(), resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (len(before) + 20, limits[1]))
    try:
        with pytest.raises(RunError, match=r"candidates\.csv.*Free some space"):
            feed(sink, candidate(2.0))
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert (tmp_path / "candidates.csv").read_bytes() == before
    feed(sink, candidate(2.0))
    assert len(rows(tmp_path)) == 2


def test_a_table_with_other_columns_is_left_alone(tmp_path):
    feed(opened(Table, tmp_path, SPECTRA), candidate())
    with pytest.raises(InputError, match="other columns"):
        feed(opened(Table, tmp_path, columns=("refined_dm",)))
    assert len(rows(tmp_path)) == 1
