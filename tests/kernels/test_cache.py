import os
import shutil
import subprocess
import sys
from pathlib import Path

from chirpline import kernels

PROBE = """
from chirpline.kernels import simd
from chirpline.kernels.simd.jit import kernel

@kernel
def line_bytes():
    return simd.CACHE_LINE_BYTES

print(line_bytes(), "cached" if line_bytes.stats.cache_hits else "compiled")
"""


def test_a_kernel_stays_cached_until_a_file_that_it_uses_is_edited(tmp_path):
    copy = tmp_path / "chirpline" / "kernels"
    shutil.copytree(Path(kernels.__file__).parent, copy, ignore=shutil.ignore_patterns("__pycache__"))
    (copy.parent / "__init__.py").touch()
    (copy / "probe.py").write_text(PROBE)
    (copy / "__pycache__").touch()  # as in a read-only install, no cache can be written beside the source
    settings = {"NUMBA_CACHE_DIR": "", "XDG_CACHE_HOME": str(tmp_path / "cache")}

    def run():
        command = [sys.executable, "-B", "-m", "chirpline.kernels.probe"]
        return subprocess.check_output(command, cwd=tmp_path, env=os.environ | settings, text=True).strip()

    assert [run(), run()] == ["64 compiled", "64 cached"]
    shared = copy / "simd" / "__init__.py"
    shared.write_text(shared.read_text().replace("CACHE_LINE_BYTES = 64", "CACHE_LINE_BYTES = 32"))
    assert run() == "32 compiled"
