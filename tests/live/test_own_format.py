"""The manual's packet format, and the conformance suite on mistakes in it."""

import re
from pathlib import Path

import pytest

from chirpline.testing import ConformanceError
from listening import free_port

PAGE = (Path(__file__).parents[2] / "docs" / "live.md").read_text().partition("## Your own packet format")[2]
PLUGIN, CHECK = re.findall(r"```python\n(.*?)```", PAGE, re.DOTALL)


def check(folder, plugin):
    (path := folder / "board.py").write_text(plugin)
    exec(CHECK.replace('"board.py"', repr(str(path))).replace("7890", str(free_port())), {})


def test_the_documented_format_conforms(tmp_path):
    check(tmp_path, PLUGIN)


def test_samples_in_the_wrong_place_are_caught(tmp_path):
    with pytest.raises(ConformanceError, match="what was sent"):
        check(tmp_path, PLUGIN.replace('header["antenna"]', '3 - header["antenna"]'))
