import csv
import subprocess
import sys
from pathlib import Path

import pytest

from scenes import PULSE, scene, write_scene


def test_a_run_refines_a_whole_band_candidate_and_writes_every_output(tmp_path):
    sinks = {"heimdall": True, "singlepulse": True, "voevent": True}
    deployment, out = write_scene(tmp_path, scene(sinks=sinks)), tmp_path / "run"
    command = [Path(sys.executable).with_name("chirpline"), "run", deployment, "--method", "chirpolator"]
    run = subprocess.run([*command, "--refine", "--out", out], capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    with (out / "candidates.csv").open() as table:
        (row,) = csv.DictReader(table)
    assert float(row["refined_snr"]) == pytest.approx(PULSE["snr"], rel=0.1)
    assert float(row["refined_snr"]) > 2 * float(row["snr"])
    assert float(row["refined_dm"]) == pytest.approx(PULSE["dm"], abs=4 * float(row["refined_dm_error"]))
    for name in (row["plot"], f"voevents/{row['name']}.xml", "chirpolator.cand", "chirpolator.singlepulse"):
        assert (out / name).stat().st_size > 0
