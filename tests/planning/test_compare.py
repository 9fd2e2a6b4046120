import json

import pytest

import chirpline
from chirpline import InputError, dispersion
from chirpline.planning.display import comparison_text
from chirpline.planning.plan import VOLTAGE_METHODS
from chirpline.planning.prediction import FIGURES
from scenes import PULSE, scene, write_scene
from searches import Search

DURATION_S = 1.5


@pytest.fixture(scope="module")
def compared(command, tmp_path_factory):
    folder = tmp_path_factory.mktemp("compare")
    path = write_scene(folder, scene(source={"duration_s": DURATION_S}, search={"methods": VOLTAGE_METHODS}))
    return (
        command("compare", path, "--out", folder / "out", "--json"),
        command("plan", path, "--json"),
        folder,
    )


@pytest.mark.parametrize("method", VOLTAGE_METHODS)
def test_measured_figures_are_near_the_plans(compared, method):
    """The plan is for an empty sky, so it leaves out the measuring of candidates."""
    report, plan, folder = compared
    assert report["sky_s"] > 20 * dispersion.delay_s(80, 329e6, 331e6)
    predicted, entry = plan["methods"][method]["predicted"], report["methods"][method]
    stages = json.loads((folder / "out" / "telemetry.json").read_text())["stages"]
    measuring = stages[f"{method}.search"]["counters"]["measuring_operations"] / report["sky_s"]
    searching = entry["measured"]["post_ops_per_s"] - measuring
    assert measuring > 0
    assert entry["measured"] | {"post_ops_per_s": searching} == pytest.approx(predicted, rel=0.15)
    assert entry["predicted"] == predicted


@pytest.mark.parametrize("method", VOLTAGE_METHODS)
def test_each_method_has_its_candidates_and_the_runs_own_counts(compared, method):
    report, _, folder = compared
    entry = report["methods"][method]
    assert [candidate["time_s"] for candidate in entry["candidates"]] == [
        pytest.approx(PULSE["time_s"], abs=0.004)
    ]
    totals = json.loads((folder / "out" / "telemetry.json").read_text())["methods"][method]
    assert entry["measured"] == {figure: totals[figure] for figure in FIGURES}
    assert entry["cpu_s_per_s"] == totals["cpu_s_per_s"] > 0
    assert sum(line.split()[:1] == [method] for line in comparison_text(report).splitlines()) >= 4


def test_the_count_before_the_link_follows_the_work_and_not_the_plan():
    """A transmitter has its cells channelised again, and what is flagged of them correlated again."""
    burst = {"time_s": 0.2, "width_s": 0.05, "power": 20.0}
    quiet, loud = (Search(["chirpolator"], source={"pulses": [], "bursts": b}).run for b in ([], [burst]))
    samples = -(-quiet.graph.stream.samples // quiet.graph.granule) * quiet.graph.granule  # with the padding
    assert quiet.stages["chirpolator.integrate"].operations == 28 * samples
    for name in ("channelise", "chirpolator.integrate"):
        assert loud.stages[name].predicted_operations_per_s == quiet.stages[name].predicted_operations_per_s
        assert loud.stages[name].operations > 1.02 * quiet.stages[name].operations


def test_earlier_results_are_kept(command, compared):
    folder = compared[2]
    with pytest.raises(InputError, match="--overwrite"):
        command("compare", folder / "deployment.toml", "--out", folder / "out")


def test_a_plugin_gets_a_row(command, tmp_path, plugin_file):
    path = write_scene(tmp_path, scene(plugins=[plugin_file]))
    report = command("compare", path, "--method", "mine", "--json")
    mine = report["methods"]["mine"]
    assert mine["measured"]["pre_ops_per_s"] > 8 * 2 * 2e6
    assert (mine["predicted"]["link_bytes_per_s"], mine["paper"], mine["candidates"]) == (None, None, [])
    assert "No method found a candidate" in comparison_text(report)


def test_the_default_is_the_papers_four_and_no_alerts(command, tmp_path, monkeypatch):
    def refuse(deployment, out_dir, **_):
        raise InputError(f"{' '.join(deployment.methods)} into {' '.join(deployment.sinks())}.")

    monkeypatch.setattr(chirpline, "run", refuse)
    with pytest.raises(InputError, match=r"^chirpolator chimageator fourier-tree direct-tree into csv\.$"):
        command("compare", write_scene(tmp_path, scene(sinks={"voevent": {}})))
