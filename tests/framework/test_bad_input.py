"""Bad input ends a run before any data flows, with status 2 and a short message of the cause and the cure."""

import json
import re

import numpy as np
import pytest

from command_line import candidates, chirpline
from recordings import write_dada

DEPLOYMENT = """
[telescope]
latitude_deg = 34
longitude_deg = -107
dish_diameter_m = 25
antennas = "antennas.csv"

[pointing]
azimuth_deg = 0
elevation_deg = 80

[source]
kind = "dada"
files = ["a.dada", "b.dada", "c.dada"]

[search]
dm_min = 10
dm_max = 40
"""
TABLE = "name,east_m,north_m,up_m\na,0,0,0\nb,50,10,0\nc,-20,70,0\n"


@pytest.fixture
def folder(tmp_path):
    """A sound deployment of 0.3 s of noise, beside some files that do not suit it."""
    samples = np.random.default_rng(0).normal(0, 12, (3, 300_000, 2)).round().astype(np.int8)
    for name, antenna in zip("abc", samples, strict=True):
        write_dada(tmp_path / f"{name}.dada", antenna, FILE_SIZE=antenna.size)
    write_dada(tmp_path / "other-band.dada", samples[2], FREQ=410)
    (tmp_path / "antennas.csv").write_text(TABLE)
    (tmp_path / "four.csv").write_text(TABLE + "d,5,-40,0\n")
    (tmp_path / "wide.csv").write_text(TABLE.replace("50,10", "50000,10000"))
    (tmp_path / "night.toml").write_text(DEPLOYMENT)
    return tmp_path


CASES = {
    "misspelt key": (["search.dm_mx=40"], r"search\.dm_mx .*Did you mean .?dm_max"),
    "misspelt table": (["serach.dm_max=40"], r"serach .*Did you mean .?search"),
    "misspelt method": (["search.methods=['fourier_tree']"], r"Did you mean .?fourier-tree"),
    "missing recording": (["source.files=['a.dada', 'b.dada', 'z.dada']"], r"z\.dada"),
    "missing table": (["telescope.antennas=none.csv"], r"none\.csv"),
    "headers that disagree": (
        ["source.files=['a.dada', 'b.dada', 'other-band.dada']"],
        r"(?=.*other-band\.dada)(?=.*a\.dada)(?=.*410)(?=.*400)",
    ),
    "table of another array": (["telescope.antennas=four.csv"], r"(?=.*\b3\b)(?=.*\b4\b).*telescope\.use"),
    "fixed below the horizon": (["pointing.elevation_deg=-5"], r"5 degrees below the horizon.*Check"),
    "tracked below the horizon": (["pointing.ra_deg=0", "pointing.dec_deg=-80"], r"below the horizon.*Check"),
    "short recording": (["search.dm_min=3000", "search.dm_max=4000"], r"lasts 0\.3 s.*Lower search\.dm_min"),
    "too large": (["telescope.antennas=wide.csv", "search.radius_deg=80"], r"search\.radius_deg"),
    "too large for memory": (
        ["telescope.antennas=wide.csv", "search.radius_deg=2", "search.dm_max=100000", "runtime.workers=32"],
        r"GiB.*Lower search\.radius_deg",
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_it_is_refused_with_the_cause_and_the_cure(folder, case):
    settings, message = CASES[case]
    words = [word for setting in settings for word in ("--set", setting)]
    said = chirpline("run", "night.toml", "--out", "out", *words, cwd=folder, status=2).stderr
    assert re.search(message, said) and said.startswith("error: ") and said.count("\n") == 1
    assert not (folder / "out").exists()


def test_a_missing_deployment_is_named(tmp_path):
    assert "none.toml: No such file" in chirpline("run", "none.toml", cwd=tmp_path, status=2).stderr


def test_a_truncated_file_is_searched_and_the_results_are_replaced_only_if_asked(folder):
    (folder / "b.dada").write_bytes((folder / "b.dada").read_bytes()[: 4096 + 400_001])
    said = chirpline("run", "night.toml", "--out", "out", cwd=folder).stderr
    assert len(re.findall(r"warning: .*b\.dada.*truncated", said)) == 1
    telemetry = json.loads((folder / "out/telemetry.json").read_text())
    assert telemetry["state"] == "complete" and telemetry["sky_s"] == pytest.approx(0.3)
    assert candidates(folder / "out") == []

    def results():
        return {path: path.read_bytes() for path in (folder / "out").rglob("*") if path.is_file()}

    earlier = results()
    assert "--overwrite" in chirpline("run", "night.toml", "--out", "out", cwd=folder, status=2).stderr
    assert results() == earlier
    chirpline("run", "night.toml", "--out", "out", "--overwrite", cwd=folder)
    assert results().keys() == earlier.keys() and results() != earlier
