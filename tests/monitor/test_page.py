"""The page in headless Chromium, on a real search of packets from loopback."""

import os
import re
import shutil
import signal
from contextlib import suppress

import pytest
from playwright.sync_api import expect, sync_playwright

from chirpline_plugins.commands.simulate import Protocol, simulate
from listening import free_port, live_scene
from scenes import PULSE, scene, write_scene
from toy_runs import command, rows, toy
from watching import watched

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
pytestmark = pytest.mark.skipif(
    not CHROMIUM, reason="no browser: install chromium to test the monitor's page"
)
MARKUP = "<img src=x id=forged>"
PATIENCE_MS = 120_000
# Rates pass in seconds, so the page notes them itself.
NOTE_RATES = """() => {
  const graph = document.getElementById("graph");
  window.rates = [];
  const note = () => rates.push(graph.querySelector(".rate").textContent);
  new MutationObserver(note).observe(graph, { childList: true });
}"""


@pytest.fixture
def page():
    with sync_playwright() as playwright:
        # No name resolves, so not even the browser's own services reach beyond loopback.
        offline = "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"
        browser = playwright.chromium.launch(executable_path=CHROMIUM, args=[offline])
        expect.set_options(timeout=PATIENCE_MS)
        yield browser.new_page()
        browser.close()


def test_rates_change_and_a_candidate_appears_with_nothing_loaded_from_outside(tmp_path, page):
    names = [MARKUP, *(f"dish{number}" for number in range(1, 8))]
    places = (f"{name},{13 * row**2 % 170},{29 * row % 110},0" for row, name in enumerate(names))
    (antennas := tmp_path / "antennas.csv").write_text("\n".join(["name,east_m,north_m,up_m", *places]))
    sent, tables = scene(source={"duration_s": 1.0}), live_scene("zmq")
    for each in (sent, tables):
        each["telescope"] |= {"name": MARKUP, "antennas": str(antennas)}
    tables["runtime"] = {"workers": 1, "stall_s": 200.0}
    url, requests, errors = f"http://127.0.0.1:{free_port()}/", [], []
    page.on("request", lambda request: requests.append(request.url))
    page.on("pageerror", lambda error: errors.append(error))
    page.on("console", lambda message: "Content Security" in message.text and errors.append(message.text))

    with command(tmp_path, tables, "--monitor", url.split("/")[2]) as run:
        try:
            assert run.stderr.readline() == f"Monitor: {url}\n"
            page.goto(url)
            expect(page.locator("#candidates")).to_have_text("None yet.")
            expect(page.locator("#graph .rate").first).to_have_text("0 B/s")
            expect(page.locator("#verdict")).to_have_text("Starting")
            page.evaluate(NOTE_RATES)

            path = write_scene(tmp_path / "sent", sent)
            simulate(path, send=Protocol.ZMQ, to=tables["source"]["listen"], speed=0.5)
            expect(cells := page.locator("#candidates tbody tr").first.locator("td")).to_have_count(8)
            method, utc, time_s, snr, dm, *_ = cells.all_inner_texts()
            assert (method, utc) == ("fourier-tree", "03-01 00:00:00")
            assert float(time_s) == pytest.approx(PULSE["time_s"], abs=0.002)
            assert float(dm) == pytest.approx(PULSE["dm"], abs=4)
            expect(plot := page.locator("#plot")).to_be_visible()
            expect(plot).not_to_have_js_property("naturalWidth", 0)

            assert any(rate.endswith("MB/s") for rate in page.evaluate("rates"))
            expect(page.locator("#antennas .tile b")).to_have_text(names)
            expect(page.locator("#bandpass polyline")).to_have_count(len(names) + 1)
            expect(page.locator("#chart-searched polyline")).to_have_count(1)
            expect(page.locator("#links")).to_contain_text("fourier-tree.integrate → fourier-tree.search")
            expect(page.locator("#telescope")).to_have_text(MARKUP)
            assert not page.locator("#forged").count()

            run.terminate()
            assert run.wait(120) == 0
            assert float(snr) == pytest.approx(rows(tmp_path / "out", method)[0][1], abs=0.06)
            expect(page.locator("#verdict")).to_contain_text(re.compile("Ended: complete|No contact"))
        finally:
            with suppress(ProcessLookupError):
                os.killpg(run.pid, signal.SIGKILL)
    assert not errors
    assert len(requests) > 10 and all(request.startswith(url) for request in requests)


@pytest.mark.slow
def test_the_picture_of_the_flags_follows_the_run(tmp_path, page):
    with watched(tmp_path, toy(search={"methods": ["flagged"]})) as run:
        with page.expect_response(lambda reply: "flags.png" in reply.url and reply.ok) as first:
            page.goto(f"http://{run.address}/")
        before = first.value.body()
        expect(picture := page.locator("#flags img")).to_be_visible()
        expect(picture).not_to_have_js_property("naturalWidth", 0)
        with page.expect_response(lambda reply: "flags.png" in reply.url and reply.body() != before):
            expect(picture).not_to_have_attribute("src", picture.get_attribute("src"))
