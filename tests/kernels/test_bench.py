import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

from chirpline.bench import jobs
from chirpline.bench._filterbank import write_filterbank
from chirpline.bench.timing import Result
from chirpline.cli.bench import _show

# The measuring process imports this script too, and so times single calls.
QUICK_COMMAND = """
from chirpline.bench import timing
from chirpline.cli.main import main

timing.SHORTEST_TIMING_S = 1e-9
if __name__ == "__main__":
    main()
"""


@pytest.fixture
def chirpline_bench(tmp_path):
    def run(*arguments, **settings):
        command = [sys.executable, script, "bench", *arguments]
        return subprocess.run(command, env=os.environ | settings, capture_output=True, text=True)

    script = tmp_path / "quick.py"
    script.write_text(QUICK_COMMAND)
    return run


@pytest.mark.slow
def test_the_report_is_versioned_and_blas_is_not_pinned(chirpline_bench, tmp_path, capsys):
    out = tmp_path / "bench.json"
    done = chirpline_bench("--only", "voltage_kernels", "--json", "--out", out, OPENBLAS_CORETYPE="Nehalem")
    assert done.returncode == 0, done.stderr
    report = json.loads(done.stdout)
    assert report == json.loads(out.read_text())
    assert report["version"] == 1
    assert "Nehalem" not in report["blas"]
    assert {result["suite"] for result in report["results"]} == {"voltage_kernels"}
    assert all(result["rate"] > 0 for result in report["results"])

    report["results"][-1] |= {"name": "[bold]slow", "ratio": 0.5, "target": 2}
    _show(report)
    last_line = capsys.readouterr().out.splitlines()[-1]
    assert "[bold]slow" in last_line
    assert "2 MISSED" in last_line


@pytest.mark.parametrize(
    ("arguments", "cure"),
    [
        (["--only", "timing"], "voltage_kernels"),
        (["--out", "."], "where a file is to be written"),
        (["--against", "./absent"], "another `chirpline`"),
        (["--against", sys.executable, "--only", "scaling"], "--only jobs"),
    ],
)
def test_bad_arguments_are_refused_with_a_cure(chirpline_bench, arguments, cure):
    done = chirpline_bench(*arguments)
    assert done.returncode == 2
    assert cure in done.stderr


def test_only_a_result_with_a_peer_has_a_ratio():
    assert Result("job", 6, "Hz", "peer", 2).ratio == 3
    assert Result("job", 6, "Hz").ratio is None


def test_an_earlier_report_is_kept(chirpline_bench, tmp_path):
    (tmp_path / "bench.json").write_text("earlier")
    done = chirpline_bench("--out", tmp_path / "bench.json")
    assert done.returncode == 2
    assert "--overwrite" in done.stderr
    assert (tmp_path / "bench.json").read_text() == "earlier"


@pytest.mark.slow
def test_a_job_finds_its_pulse_with_either_command(tmp_path, monkeypatch):
    monkeypatch.setattr(jobs, "_MOST_ROUNDS", 1)
    path = write_filterbank(tmp_path / "short.fil", 4, jobs.FILTERBANK_PULSES)
    other = str(Path(sys.executable).with_name("chirpline"))
    cpu, memory, found = jobs.side_by_side("short", other, "search", path, "--dm-max=100")
    assert (found.rate, found.peer, found.peer_rate) == (1, other, 1)
    assert min(cpu.rate, cpu.peer_rate) > 0
    assert 50 < memory.rate < 5000
