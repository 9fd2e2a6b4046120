"""How time and memory grow at ten times the duration, antennas, pixels and DM range.

The peer is the growth of the operations, or of the memory, that `chirpline plan` predicts. A ratio up to 1
means that nothing grows faster than the algorithm needs.
"""

import math
import time
import tracemalloc
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

import chirpline
from chirpline.bench._recordings import Scene
from chirpline.bench.timing import Result
from chirpline.pipeline.graph import Graph

METHODS = "chirpolator", "fourier-tree"
_RADIUS_DEG = 0.7
_BASE, _BASE_S = Scene(6, 2, radius_deg=_RADIUS_DEG), 4.0
_LARGER = {
    "duration": (_BASE, 10 * _BASE_S),
    "antennas": (replace(_BASE, antennas=10 * _BASE.antennas), _BASE_S),
    "pixels": (replace(_BASE, radius_deg=math.sqrt(10) * _RADIUS_DEG), _BASE_S),
    "DM range": (replace(_BASE, dm_max=10 * _BASE.dm_max), _BASE_S),
}


def measure() -> Iterator[Result]:
    _costs(_BASE, _BASE_S / 8)  # loads the kernels
    base = _costs(_BASE, _BASE_S)
    for what, larger in _LARGER.items():
        for method, costs in _costs(*larger).items():
            cpu, operations, memory, planned = (
                new / old for new, old in zip(costs, base[method], strict=True)
            )
            name = f"{method}, 10 times the {what}"
            yield Result(f"{name}: CPU", cpu, "times", "planned operations", operations)
            yield Result(f"{name}: memory", memory, "times", "planned memory", planned)


def _costs(scene: Scene, duration_s: float) -> dict[str, tuple[float, float, float, float]]:
    """For each method: CPU time, planned operations, the peak of allocated memory, and the planned one."""
    costs = {}
    with TemporaryDirectory() as folder:
        path = scene.write(Path(folder, "scene"), duration_s)
        for method in METHODS:
            deployment = chirpline.load_deployment(path, methods=[method])
            start_s = time.process_time()
            chirpline.find_pulses(deployment)
            cpu_s = time.process_time() - start_s
            tracemalloc.start()
            chirpline.find_pulses(deployment)
            peak_bytes = tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
            stages = [node.stage for node in Graph(deployment).nodes.values()]
            rate = sum(stage.predicted_operations_per_s or 0 for stage in stages)
            # The plan adds queues between processes, which this run in one process does not have.
            planned_bytes = sum(stage.memory_bytes for stage in stages)
            costs[method] = cpu_s, rate * duration_s, float(peak_bytes), float(planned_bytes)
    return costs
