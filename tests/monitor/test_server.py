"""The web server of a real run: its metrics, and all that it must refuse."""

import json
import os
import re
import signal
import socket
from contextlib import ExitStack, closing, suppress
from pathlib import Path

import psutil
import pytest
from prometheus_client.parser import text_string_to_metric_families

from chirpline import InputError, RunError
from chirpline.monitor import metrics
from chirpline.monitor.server import Monitor
from chirpline.monitor.watcher import Watcher
from chirpline.monitor.web import LARGEST_REQUEST_BYTES, MOST_CONNECTIONS
from toy_runs import read, searched, toy, wait_until
from watching import Watched, watched

METHODS = ["marks", "other"]
HOSTILE = 'a"} 1\nchirpline_forged{b="\\'


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    with watched(tmp_path_factory.mktemp("served"), toy(search={"methods": METHODS})) as run:
        run.wait_for(lambda status: all(searched(status, name) for name in METHODS))
        yield run


def parsed(text):
    samples = [sample for family in text_string_to_metric_families(text) for sample in family.samples]
    return {(s.name, *(s.labels[key] for key in sorted(s.labels))): s.value for s in samples}


def connected(run):
    host, port = run.address.split(":")
    return socket.create_connection((host, int(port)), timeout=60)


def with_antennas(run, folder, names):
    status = read(run.out, "status")
    bandpass = {"antennas": names, "rms_counts": [12.0] * len(names), "masked_share": [0.5] * len(names)}
    status["stages"]["survey"] = status["stages"]["source"] | {"status": bandpass}
    (folder / "status.json").write_text(json.dumps(status))
    return metrics.exposition(Watcher(folder).look()).decode()


def test_metrics_parse_and_agree_with_the_status(run):
    before = read(run.out, "status")
    code, text = run.ask("/metrics")
    after, values = read(run.out, "status"), parsed(text)
    assert code == 200
    for name in METHODS:
        sky_s = values["chirpline_searched_sky_seconds_total", name]
        assert 0 < searched(before, name) <= round(1000 * sky_s) <= searched(after, name)
        assert values["chirpline_samples_total", name, "searched"] == round(1000 * sky_s)
        # The toy method sends 256 floats a millisecond, and counts 2 and 3 operations for each.
        assert values["chirpline_link_bytes_per_sky_second", name] == pytest.approx(1_024_000, rel=0.01)
        assert values["chirpline_pre_operations_per_sky_second", name] == pytest.approx(2000)
        assert values["chirpline_post_operations_per_sky_second", name] == pytest.approx(3000)
        assert values["chirpline_stage_memory_bytes", f"{name}.search"] > 1e6
    assert values["chirpline_healthy",] == 1
    assert values["chirpline_packets_total", "lost"] == 0


def test_a_name_cannot_forge_a_metric(run, tmp_path):
    values = parsed(with_antennas(run, tmp_path, [HOSTILE]))
    assert values["chirpline_antenna_rms_counts", HOSTILE] == 12
    assert not any("forged" in name for name, *_ in values)


def test_the_manual_lists_exactly_the_metrics_that_are_served(run, tmp_path):
    page = (Path(__file__).parents[2] / "docs" / "operations.md").read_text()
    served = re.findall(r"^# TYPE (\w+)", with_antennas(run, tmp_path, ["a"]), re.MULTILINE)
    assert set(re.findall(r"\bchirpline_\w+", page)) == set(served)


def test_only_plots_within_the_folder_are_served(run):
    (secret := run.out.parent / "secret.png").write_text("secret")
    (plots := run.out / "plots").mkdir()
    (plots / "own plot.png").write_text("plot")
    (plots / "link.png").symlink_to(secret)
    (plots / "folder.png").mkdir()
    os.mkfifo(plots / "pipe.png")
    assert run.ask("/plots/own%20plot.png") == (200, "plot")
    assert run.ask("/plots/own%20plot.png", "HEAD") == (200, "")
    for path in (
        "/plots/../../secret.png", "/plots/..%2f..%2fsecret.png", "/plots/%2e%2e/%2e%2e/secret.png",
        "/../secret.png", f"/plots/{secret}", str(secret), "/plots/link.png", "/plots/pipe.png",
        "/plots/folder.png", "/plots/", "/plots/a%00.png", f"/plots/{'a' * 5000}.png", "/run.json",
        "/../web.py", "/%00.js",
    ):  # fmt: skip
        assert run.ask(path) == (404, "Not Found\n"), path
    plots.rename(run.out / "moved")
    plots.symlink_to(secret.parent)
    assert run.ask("/plots/secret.png")[0] == 404


@pytest.mark.parametrize("method", ["POST", "PUT", "DELETE", "PATCH"])
def test_the_server_is_read_only(run, method):
    for path in ("/", "/plots/new.png", "/candidates.csv"):
        assert run.ask(path, method)[0] == 405
    assert (run.out / "candidates.csv").exists() and not (run.out / "plots" / "new.png").exists()


def test_bad_requests_are_refused_and_the_server_goes_on(run):
    assert run.ask("/view?after=x")[0] == 400
    assert run.ask("/view", Host="rebound.example")[0] == 403
    assert run.ask("/view", Padding="x" * LARGEST_REQUEST_BYTES)[0] == 431
    for request in (b"\xff\x00 \x01\r\n\r\n", b"GET / HTTP/9.9\r\n\r\n", b"GET\r\n\r\n"):
        with connected(run) as client:
            client.sendall(request)
            assert re.search(b"Bad Request|Not Supported", client.makefile("rb").read())
    assert run.ask("/healthz")[0] == 200


def test_viewers_that_never_ask_or_never_read_hold_up_nothing(run):
    with ExitStack() as stack:
        for number in range(MOST_CONNECTIONS + 16):
            client = stack.enter_context(connected(run))
            client.sendall(b"GET /view HTTP/1.0\r\n\r\n" if number % 2 else b"GET /vi")
        goal = searched(read(run.out, "status")) + 2000
        assert run.ask("/healthz")[0] == 200
        run.wait_for(lambda status: searched(status) > goal)


def test_the_run_goes_on_and_ends_while_its_server_is_frozen(tmp_path):
    with watched(tmp_path, toy()) as run:
        children = psutil.Process(run.process.pid).children()
        (server,) = (child for child in children if "chirpline.monitor.process" in child.cmdline())
        server.suspend()
        try:
            run.wait_for(lambda status: searched(status) > 2000)
            run.process.send_signal(signal.SIGTERM)
            assert run.process.wait(90) == 0
            assert not server.is_running()
        finally:
            if server.is_running():
                server.kill()
    assert read(run.out, "telemetry")["methods"]["marks"]["samples"]["dropped"] == 0


def test_the_port_is_freed_when_the_scheduler_is_killed(tmp_path):
    def is_refused():
        try:
            connected(run).close()
        except ConnectionError:
            return True

    with watched(tmp_path, toy()) as run:
        assert run.ask("/")[0] == 200
        run.process.kill()
        assert wait_until(is_refused)


def test_a_bad_or_busy_address_is_refused(run, tmp_path):
    for address, message in [("nowhere", "end in a port"), (":70000", "65535")]:
        with pytest.raises(InputError, match=message):
            Monitor(address, tmp_path)
    with pytest.raises(RunError, match="free port"):
        Monitor(run.address, tmp_path)


def test_a_killed_server_is_replaced_at_the_same_address(tmp_path):
    def answers():
        monitor.revive()
        with suppress(ConnectionError):
            return Watched(None, monitor.url.split("/")[2], tmp_path).ask("/")[0] == 200

    with closing(Monitor("0", tmp_path)) as monitor:
        monitor._process.kill()
        monitor._process.wait()
        assert wait_until(answers)
