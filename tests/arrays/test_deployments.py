from pathlib import Path

import pytest

import chirpline
from chirpline import dispersion
from chirpline.pipeline.graph import Graph
from scenes import truth

DEPLOYMENTS = Path(__file__).parents[2] / "deployments"


@pytest.mark.parametrize("name", ["askap", "meerkat", "vla-p-band", "dipoles", "night"])
def test_an_example_builds_and_searches_where_its_pulse_is(name):
    deployment = chirpline.load_deployment(DEPLOYMENTS / f"{name}.toml")
    graph, search = Graph(deployment), deployment.search
    assert graph.memory_bytes() < 2 << 30
    (pulse,) = truth(deployment)
    assert search.dm_min < pulse.dm < search.dm_max
    assert deployment.source.options.pulses[0].offset_deg < search.radius_deg
    assert pulse.time_s + dispersion.sweep_s(pulse.dm, graph.stream) < graph.stream.duration_s
    assert pulse.el_deg > 30
