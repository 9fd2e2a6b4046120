import json
from pathlib import Path

import pytest

import chirpline
from chirpline import InputError
from chirpline.planning.plan import VOLTAGE_METHODS
from chirpline.planning.scaling import against_antennas
from scenes import scene, write_scene

PAPER = Path(__file__).resolve().parents[2] / "deployments" / "paper.toml"
RATES = {
    "channelise, 256 channels": (100, "M samples/s"),
    "channelise, 4096 channels": (1, "M samples/s"),
    "cross products, 16 antennas": (2, "G complex MAC/s"),
    "cross products, 16 antennas, 256 bands": (1, "G complex MAC/s"),
    "cross products, 36 antennas": (50, "G complex MAC/s"),
    "beams, 12 antennas, 1024 beams": (4, "G complex MAC/s"),
    "tree, float32": (300, "M samples/s"),
}


@pytest.fixture
def small(tmp_path):
    return write_scene(tmp_path, scene())


def bench_text(rates):
    results = [{"name": name, "rate": rate, "unit": unit} for name, (rate, unit) in rates.items()]
    return json.dumps({"version": 1, "cpu": "[bold]a\x1b[0m CPU", "results": results})


def test_the_papers_deployment(command):
    plan = command("plan", PAPER, "--json")
    assert (plan["array"]["antennas"], plan["array"]["max_baseline_m"]) == (36, pytest.approx(1000))
    methods = plan["methods"]
    assert tuple(methods) == VOLTAGE_METHODS
    assert list(methods["chirpolator"]["paper"].values()) == pytest.approx(
        [4.26e14, 1.52e8, 2.92e10], rel=0.01
    )
    assert list(methods["chimageator"]["paper"].values()) == pytest.approx(
        [1.59e13, 6.86e6, 7.4e10], rel=0.01
    )
    assert methods["chirpolator-subband"]["paper"] is None
    assert 400e6 * 630 * 2 < methods["chirpolator"]["predicted"]["pre_ops_per_s"] < 4.26e14 / 300
    assert all(value > 0 for entry in methods.values() for value in entry["predicted"].values())
    assert methods["direct-tree"]["memory_bytes"] > 500 * 2**30  # reported, where a run would be refused
    assert plan["isolated_chirps"][-1] == {"dm": 1000, "shortest_period_s": pytest.approx(1.26, rel=1e-3)}


def test_the_proposed_hosts_carry_the_load(command, small, tmp_path):
    (bench := tmp_path / "bench.json").write_text(bench_text(RATES))
    asked = ["plan", small, "--method=fourier-tree", "--bench", bench, "--set=source.channels=16"]
    # Eight antennas send 32 MB/s, which takes four links of 9 MB/s.
    roomy = command(*asked, "--link-bytes-per-s=9e6", "--host-cores=64", "--json")["methods"]["fourier-tree"]
    proposal = roomy["real_time"]
    assert (proposal["band_shards"], proposal["band_shards_set_by"]) == (4, "network")
    assert proposal["shard_in_bytes_per_s"] == 8e6
    assert proposal["search_in_bytes_per_s"] <= 9e6 and proposal["search_hosts_set_by"] == "network"

    busy = command(*asked, "--set=source.bandwidth_mhz=64", "--host-cores=2", "--json")["methods"]
    cores, proposal = busy["fourier-tree"]["projected_cores"], busy["fourier-tree"]["real_time"]
    assert proposal["band_shards_set_by"] == "cores" and 2 * proposal["search_hosts"] >= cores["search"]
    assert 1 <= 2 * proposal["band_shards"] / (cores["conditioning"] + cores["integrate"]) < 2
    text = command("plan", small, "--method=chirpolator", "--link-bytes-per-s=9e6")
    assert "chirpolator cannot keep up: the source needs a multiple of 4 channels, and has 1." in text


def test_a_methods_options_reach_the_papers_formulas(command, small):
    def paper(*keys):
        settings = [f"--set=methods.chirpolator.{key}" for key in keys]
        plan = command(
            "plan", small, "--method=chirpolator", "--set=search.radius_deg=30", "--json", *settings
        )
        assert list(plan["methods"]) == ["chirpolator"]
        return plan["methods"]["chirpolator"]["paper"]

    plain, tuned = paper(), paper("support=4", "time_oversampling=8", "pixel_oversampling=2")
    assert [tuned[key] / plain[key] for key in plain] == pytest.approx([1, 2, 3 * 2 * 4])
    assert paper("dm_step=0.21")["pre_ops_per_s"] == pytest.approx(plain["pre_ops_per_s"] / 2)


def test_a_recording_is_not_read(command, small, monkeypatch):
    source = chirpline.load_deployment(small).source.plugin
    monkeypatch.setattr(source, "read", lambda *_: pytest.fail("plan read data"))
    text = command("plan", small)
    assert all(
        word in text for word in (*VOLTAGE_METHODS, "dump_s", "dm_trials", "pixels", "isolated", "8 ms")
    )


def test_expected_snr_follows_the_width(command, small):
    methods = command("plan", small, "--json")["methods"]
    whole, tree = (
        [p["share"] for p in methods[name]["snr_shares"]] for name in ("chirpolator", "fourier-tree")
    )
    assert whole == sorted(whole) and whole[1] / whole[0] == pytest.approx(2**0.5, rel=0.1)
    assert all(a < b < 1 for a, b in zip(whole, tree, strict=True))


def test_a_method_that_cannot_run_gives_its_reason(command, small):
    plan = command("plan", small, "--set", 'search.methods=["tree"]', "--json")
    assert "SpectrumStream" in plan["methods"]["tree"]["reason"]
    assert plan["methods"]["tree"]["predicted"] is None
    assert plan["methods"]["chirpolator"]["reason"] is None
    assert "chirpolator cannot run: " in command("plan", small, "--set", "telescope.antennas.count=1")


def test_a_plugin_takes_part_as_far_as_it_has_a_cost_model(command, tmp_path, plugin_file):
    path = write_scene(tmp_path, scene(plugins=[plugin_file], search={"methods": ["mine"]}))
    mine = command("plan", path, "--json")["methods"]["mine"]
    assert mine["predicted"] == {"pre_ops_per_s": None, "link_bytes_per_s": None, "post_ops_per_s": 7}
    assert (mine["paper"], mine["sizes"], mine["snr_shares"][0]["share"]) == (None, {"filters": 3}, None)
    assert "filters" in command("plan", path, "--method", "mine")


def test_the_best_subbands_fill_the_link(command, small):
    def choice(capacity):
        return command("plan", small, "--method=chirpolator", "--link-bytes-per-s", capacity, "--json")[
            "subbands"
        ]

    def link(count):
        name = "chirpolator-subband"
        plan = command("plan", small, "--method", name, f"--set=methods.{name}.subbands={count}", "--json")
        return plan["methods"][name]["predicted"]["link_bytes_per_s"]

    assert [choice(capacity)["best"] for capacity in (link(4), link(4) - 1, 1)] == [4, 2, None]
    assert "None fits" in command("plan", small, "--method=chirpolator", "--link-bytes-per-s=1")


def test_cores_are_work_over_the_nearest_kernels_rate(command, small, tmp_path):
    (bench := tmp_path / "bench.json").write_text(bench_text(RATES))
    methods = command("plan", small, "--bench", bench, "--json")["methods"]
    cores, after = (
        methods["chirpolator"]["projected_cores"],
        methods["chirpolator"]["predicted"]["post_ops_per_s"],
    )
    parts = [8 * 2e6 / 100e6, 28 * 2e6 / 2e9, after / 3e9]
    assert list(cores.values()) == pytest.approx([*parts, None, sum(parts)])
    assert methods["fourier-tree"]["projected_cores"]["integrate"] == pytest.approx(28 * 2e6 / 1e9)
    beams = methods["direct-tree"]["sizes"]["pixels"]
    assert methods["direct-tree"]["projected_cores"]["integrate"] == pytest.approx(beams * 9 * 2e6 / 4e9)
    text = command("plan", small, "--method=chirpolator", "--bench", bench)
    assert "a projection" in text and "[bold]a" in text and "\x1b" not in text


def test_a_whole_runs_overhead_is_added_to_its_own_method(command, small, tmp_path):
    report = json.loads(bench_text(RATES))
    report["results"] += [
        {"name": "chirpolator, 36 antennas, two cores", "rate": 9, "unit": "MHz", "ratio": 1.8},
        {"name": "chirpolator, 36 antennas", "rate": 5, "unit": "MHz a core", "ratio": 0.25},
    ]
    (bench := tmp_path / "bench.json").write_text(json.dumps(report))
    methods = command("plan", small, "--bench", bench, "--json")["methods"]
    *steps, overhead, total = methods["chirpolator"]["projected_cores"].values()
    assert (overhead, total) == pytest.approx((3 * sum(steps), 4 * sum(steps)))
    assert methods["chirpolator-subband"]["projected_cores"]["overhead"] is None


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (None, "No such file"),
        ("{", "not a benchmark"),
        ("[]", "not a benchmark"),
        (bench_text({}), "no rate for"),
    ],
)
def test_a_bad_benchmark_is_refused(command, small, tmp_path, text, message):
    if text is not None:
        (tmp_path / "bench.json").write_text(text)
    with pytest.raises(InputError, match=message):
        command("plan", small, "--bench", tmp_path / "bench.json")


@pytest.mark.parametrize(
    ("word", "message"),
    [
        ("--link-bytes-per-s=0", "above zero"),
        ("--link-bytes-per-s=nan", "above zero"),
        ("--plot=plan.txt", "ends in"),
        ("--plot=absent/plan.png", "no folder"),
        ("--method=chirpolater", "Did you mean chirpolator"),
    ],
)
def test_bad_arguments_are_refused(command, small, word, message):
    with pytest.raises(InputError, match=message):
        command("plan", small, "--method=chimageator", word)


def test_a_search_needs_its_highest_dm(command, tmp_path):
    tables = scene()
    del tables["search"]["dm_max"]
    with pytest.raises(InputError, match="dm_max is missing"):
        command("plan", write_scene(tmp_path, tables))


def test_the_curves_pass_through_the_plan(command):
    curves = against_antennas(chirpline.load_deployment(PAPER), ["chirpolator", "tree"], (18, 36))
    entry = command("plan", PAPER, "--method=chirpolator", "--json")["methods"]["chirpolator"]
    assert curves["chirpolator"].predicted[36] == pytest.approx(entry["predicted"])
    assert curves["chirpolator"].paper[18] == pytest.approx({k: v / 4 for k, v in entry["paper"].items()})
    assert not curves["tree"].predicted


@pytest.mark.slow
def test_the_plot_is_written_once(command, small, tmp_path):
    words = "plan", small, "--method=chirpolator", "--plot", tmp_path / "plan.svg"
    command(*words)
    assert "After the integrator" in (tmp_path / "plan.svg").read_text()
    with pytest.raises(InputError, match="--overwrite"):
        command(*words)
