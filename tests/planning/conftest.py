import json

import pytest
import typer
from typer.testing import CliRunner

from chirpline.cli.compare import compare
from chirpline.cli.plan import plan

PLUGIN = """
import numpy as np
import chirpline

class Power(chirpline.Stage):
    granule = 1024
    def describe(self, stream):
        return stream.decimated(self.granule).becomes(chirpline.SpectrumStream)
    def process(self, block):
        data = np.zeros((block.samples // self.granule, 1, 1), np.float32)
        self.operations += block.data.size
        yield chirpline.Block(data, chirpline.SpectrumStream.axes, block.first_sample // self.granule)

class Idle(chirpline.Stage):
    def describe(self, stream):
        self.predicted_operations_per_s = np.float32(7)
        self.summary = {"filters": np.int64(3)}
        return stream.becomes(chirpline.CandidateStream)
    def process(self, block):
        return ()
    def flush(self):
        yield chirpline.Findings((), float("inf"))

class Mine(chirpline.Method):
    name, integrate, search = "mine", Power, Idle

@chirpline.hookimpl
def chirpline_plugins():
    return [Mine]
"""


@pytest.fixture
def plugin_file(tmp_path):
    """A method called `mine`, of which only the search has a cost model."""
    (tmp_path / "mine.py").write_text(PLUGIN)
    return str(tmp_path / "mine.py")


@pytest.fixture(scope="session")
def command():
    """Runs `plan` or `compare` in this process, and gives its text, or its report if it is JSON."""
    application = typer.Typer()
    application.command()(plan)
    application.command()(compare)

    def run(*words):
        result = CliRunner().invoke(application, [str(word) for word in words], catch_exceptions=False)
        assert result.exit_code == 0, result.output
        return json.loads(result.stdout) if "--json" in words else result.stdout

    return run
