"""Cores for real time, projected from the kernel rates that `chirpline bench` measured."""

import math
import re
from pathlib import Path
from typing import Literal

from pydantic import BaseModel, Field, ValidationError

from chirpline.core.errors import InputError
from chirpline.core.stream import SpectrumStream, VoltageStream
from chirpline.planning.prediction import Prediction

_MAX_FILE_BYTES = 4 << 20
_PREFIXES = {"G": 1e9, "M": 1e6}
_TREE_ADDITIONS_PER_SAMPLE = 10  # the benchmark's tree has 1024 channels and as many delays
_RUN_UNIT = "MHz a core"
_CURE = "Write it with `chirpline bench --out FILE`."


class _Result(BaseModel):
    name: str
    rate: float = Field(ge=0, allow_inf_nan=False)
    unit: str
    ratio: float | None = Field(None, allow_inf_nan=False)


class _Report(BaseModel):
    version: Literal[1]
    cpu: str
    results: list[_Result]


class KernelRates:
    def __init__(self, path: Path) -> None:
        try:
            with path.open("rb") as file:
                report = _Report.model_validate_json(file.read(_MAX_FILE_BYTES))
        except OSError as error:
            raise InputError(f"--bench {path}: {error.strerror}. {_CURE}") from error
        except ValidationError as error:
            raise InputError(f"--bench {path} is not a benchmark report of version 1. {_CURE}") from error
        self.cpu = report.cpu
        self._path, self._results = path, report.results

    def cores(self, prediction: Prediction) -> dict[str, float | None] | None:
        """Each step's work over the rate of the nearest kernel. None without voltages or a cost model."""
        voltages, output = prediction.integrate.input, prediction.integrate.output
        before, after = (
            n.stage.predicted_operations_per_s for n in (prediction.integrate, prediction.search)
        )
        if not isinstance(voltages, VoltageStream) or before is None or after is None:
            return None
        antennas, band = voltages.array.antennas, voltages.band
        split = band.channels / prediction.graph.stream.band.channels
        if isinstance(output, SpectrumStream) and output.tied:
            integrate_rate = self._rate("beams", antennas, prediction.sizes().get("pixels") or 1)
        else:
            integrate_rate = self._rate("cross products", antennas, output.band.channels)
        cores = {
            "conditioning": antennas
            * band.width_hz
            * voltages.polarisations
            / self._rate("channelise", split),
            "integrate": before / integrate_rate,
            "search": after / (self._rate("tree, float32") * _TREE_ADDITIONS_PER_SAMPLE),
        }
        kernels, share = sum(cores.values()), self._kernel_share(prediction.method)
        total = kernels / (share or 1)
        return {**cores, "overhead": share and total - kernels, "total": total}

    def _kernel_share(self, method: str) -> float | None:
        """The share of a whole run's CPU time that its kernels took, if the report has that run."""
        for result in self._results:
            if result.name.startswith(f"{method},") and result.unit == _RUN_UNIT and (result.ratio or 0) > 0:
                return min(result.ratio or 1.0, 1.0)
        return None

    def _rate(self, kernel: str, *sizes: float) -> float:
        """The rate a second of the kernel's result whose name has the sizes nearest to these."""

        def distance(result: _Result) -> float:
            own = [*map(float, re.findall(r"[1-9]\d*", result.name)), *[1.0] * len(sizes)]
            return sum(abs(math.log(a / b)) for a, b in zip(own, sizes, strict=False))

        usable = [
            r for r in self._results if r.name.startswith(kernel) and r.unit[:1] in _PREFIXES and r.rate
        ]
        if not usable:
            raise InputError(f"--bench {self._path} has no rate for '{kernel}'. {_CURE} Leave --only out.")
        nearest = min(usable, key=distance)
        return nearest.rate * _PREFIXES[nearest.unit[0]]
