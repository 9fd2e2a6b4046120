"""Benchmarks: each part beside its peer, in one run on one core.

A suite is a module here with `def measure() -> Iterator[Result]`. Suites run in a process of their own,
because BLAS reads its settings once, as it loads, and the peers must meet it at its best.
"""

import importlib
import multiprocessing
import os
import pkgutil
import platform
import shutil
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from dataclasses import asdict
from pathlib import Path
from typing import Any
from unittest.mock import patch

import chirpline
from chirpline.core.errors import InputError, RunError

FORMAT_VERSION = 1
_SUPPORT_MODULES = ("timing",)
_ONE_THREAD = dict.fromkeys(("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "OMP_NUM_THREADS"), "1")
_OLDER_KERNELS = ("OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE")  # these would pin OpenBLAS to another CPU's


def suites() -> list[str]:
    names = (module.name for module in pkgutil.iter_modules(__path__))
    return sorted(name for name in names if name not in _SUPPORT_MODULES and not name.startswith("_"))


def run(only: Sequence[str] = (), against: str | None = None) -> dict[str, Any]:
    """Measure the named suites, or all. The report is ready to be written as JSON.

    `against` is another `chirpline` command, which then does the suite `jobs` too.
    """
    if against is not None and not shutil.which(against):
        raise InputError(f"--against {against}: no such command. Give the path of another `chirpline`.")
    if against is not None and only and "jobs" not in only:
        raise InputError("--against applies to the suite jobs. Add --only jobs.")
    for name in only:
        if name not in suites():
            raise InputError(f"--only: there is no suite {name!r}. Choose from {', '.join(suites())}.")
    context = multiprocessing.get_context("spawn")
    with patch.dict(os.environ, _ONE_THREAD), ProcessPoolExecutor(1, context) as process:
        for name in _OLDER_KERNELS:
            os.environ.pop(name, None)
        try:
            return process.submit(_report, list(dict.fromkeys(only)) or suites(), against).result()
        except BrokenProcessPool:
            raise RunError("the measuring process died. Use --only to find the suite at fault.") from None


def _report(names: list[str], against: str | None) -> dict[str, Any]:
    options = {"jobs": {"against": against}}
    results = [
        {"suite": name, **asdict(result), "ratio": result.ratio}
        for name in names
        for result in importlib.import_module(f"{__name__}.{name}").measure(**options.get(name, {}))
    ]
    return {
        "version": FORMAT_VERSION,
        "chirpline": chirpline.__version__,
        "cpu": _cpu(),
        "blas": _blas(),
        "results": results,
    }


def _cpu() -> str:
    from llvmlite.binding import get_host_cpu_name

    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    models = (line.partition(":")[2].strip() for line in lines if line.startswith("model name"))
    return f"{next(models, platform.machine())} ({get_host_cpu_name()})"


def _blas() -> str:
    """Each BLAS that is loaded (numpy and scipy may bring one each), with the kernels that it chose."""
    from threadpoolctl import threadpool_info

    found = {
        f"{library['internal_api']} {library['version']} ({library.get('architecture', 'default')} kernels)"
        for library in threadpool_info()
        if library["user_api"] == "blas"
    }
    return ", ".join(sorted(found)) or "unknown"
