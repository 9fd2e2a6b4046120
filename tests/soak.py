"""A long live run over loopback, with workers killed at random: `python tests/soak.py [--minutes 20]`.

It prints what it found, and exits with 1 unless memory stayed flat, every sample is accounted for, and each
method reported every pulse outside its recorded gaps once.
"""

import argparse
import csv
import json
import random
import statistics
import subprocess
import sys
import tempfile
import time
from collections import Counter
from contextlib import ExitStack, suppress
from pathlib import Path

import psutil

from listening import free_port, wait_until_bound
from scenes import scene, write_scene

CHIRPLINE = Path(sys.executable).with_name("chirpline")
METHODS = ["fourier-tree", "chirpolator"]
CENTRE_MHZ, BANDWIDTH_MHZ = 200.0, 0.5
PULSE_EVERY_S, KILL_EVERY_S = 3.0, 12.0
MATCH_S = 0.02
KILLING = (0.1, 0.7)
"""The part of the run in which workers are killed. A leak in a worker can show only after it."""
EARLY, LATE = (0.2, 0.4), (0.85, 0.98)
MOST_GROWTH = 0.05


def simulated_scene(duration_s, draw):
    pulses = [
        {
            "time_s": (number + draw.uniform(0.2, 0.8)) * PULSE_EVERY_S,
            "dm": draw.uniform(30, 70),
            "width_s": 0.002,
            "snr": 60.0,
            "offset_deg": draw.uniform(0, 0.6),
            "bearing_deg": draw.uniform(0, 360),
        }
        for number in range(1, int(duration_s / PULSE_EVERY_S) - 1)
    ]
    band = {"centre_mhz": CENTRE_MHZ, "bandwidth_mhz": BANDWIDTH_MHZ}
    return scene(source={"duration_s": duration_s, "pulses": pulses, **band}, search={"methods": METHODS})


def sweep_s(dm):
    bottom_ghz, top_ghz = (CENTRE_MHZ - BANDWIDTH_MHZ / 2) / 1e3, (CENTRE_MHZ + BANDWIDTH_MHZ / 2) / 1e3
    return 4.148808e-3 * dm * (bottom_ghz**-2 - top_ghz**-2)


def observe(folder, tables, draw):
    """Run the pipeline against a sender. Return its exit status, the kills, and its memory as it went."""
    address, duration_s = f"127.0.0.1:{free_port()}", tables["source"]["duration_s"]
    send = [CHIRPLINE, "simulate", write_scene(folder, tables), "--send", "vdif-udp", "--to", address]
    subprocess.run([*send, "--prepare", "--out", folder / "live"], check=True, stdout=subprocess.DEVNULL)
    with ExitStack() as stack:

        def start(name, *command):
            log = stack.enter_context((folder / f"{name}.log").open("w"))
            process = stack.enter_context(subprocess.Popen(command, stdout=log, stderr=log))
            stack.callback(process.kill)
            return process

        # The sender may fall behind the clock, so the run ends when told to and not after a set time.
        deployment = folder / "live" / "deployment.toml"
        options = "--out", folder / "run", "--monitor", "0", "--set", f"source.duration_s={10 * duration_s}"
        run = start("run", CHIRPLINE, "run", deployment, *options)
        wait_until_bound(address, run)
        sender = start("sender", *send, "--loss", "0.001", "--reorder", "0.001", "--duplicates", "0.001")
        kills, memory = torment(run, sender, folder / "run", duration_s, draw)
        run.terminate()
        return run.wait(120) or sender.poll(), kills, memory


def torment(run, sender, out, duration_s, draw):
    kills, memory, next_kill_s = Counter(), [], KILLING[0] * duration_s
    while sender.poll() is None and run.poll() is None:
        time.sleep(1)
        status = json.loads((out / "status.json").read_text())
        with suppress(psutil.Error):
            scheduler = psutil.Process(run.pid)
            family = {process.pid: process for process in scheduler.children(recursive=True)}
            sizes = [process.memory_full_info().pss for process in (scheduler, *family.values())]
            memory.append((status["sky_s"] / duration_s, sum(sizes), scheduler.memory_info().rss))
            # Reversed, so that a process goes by the name of its first stage.
            stages = reversed(status["stages"].items())
            workers = {
                w["pid"]: name for name, stage in stages for w in stage["workers"] if w["pid"] in family
            }
            if workers and next_kill_s <= status["sky_s"] < KILLING[1] * duration_s:
                pid = draw.choice(list(workers))
                family[pid].kill()
                kills[workers[pid]] += 1
                print(f"{status['sky_s']:7.1f} s: killed {workers[pid]}", flush=True)
                next_kill_s = status["sky_s"] + draw.expovariate(1 / KILL_EVERY_S)
    return kills, memory


def check_memory(memory):
    for column, name in ((1, "all processes"), (2, "the scheduler")):
        parts = [[row[column] for row in memory if start <= row[0] <= end] for start, end in (EARLY, LATE)]
        if not all(parts):
            yield False, f"memory of {name}: the run ended too soon to tell"
            continue
        early, late = (statistics.median(part) / 1e6 for part in parts)
        text = f"memory of {name}: {early:.1f} MB early, {late:.1f} MB late ({late / early - 1:+.1%})"
        yield late <= early * (1 + MOST_GROWTH), text


def check_samples(method, telemetry, gaps):
    counts = telemetry["methods"][method]["samples"]
    received, searched, masked, dropped = (
        counts[key] for key in ("received", "searched", "masked", "dropped")
    )
    from_source = round(telemetry["sky_s"] * telemetry["sample_rate_hz"])
    text = f"{searched} searched + {masked} masked + {dropped} dropped, of {from_source} from the source"
    yield searched + masked + dropped == received == from_source, f"{method}: {text}"
    # Samples that lack only some antennas count as partly masked, and are in no gap.
    in_gaps = sum(gap["end_sample"] - gap["first_sample"] for gap in gaps)
    causes = dict(Counter(gap["cause"] for gap in gaps))
    yield dropped <= in_gaps <= dropped + masked, f"{method}: {in_gaps} samples in recorded gaps {causes}"


def check_pulses(method, pulses, rows, gaps):
    times_s = [float(row["time_s"]) for row in rows if row["method"] == method]
    clear, missed, doubled = 0, [], []
    for pulse in pulses:
        start_s, end_s = pulse["time_s"] - MATCH_S, pulse["time_s"] + sweep_s(pulse["dm"]) + MATCH_S
        is_clear = not any(gap["start_s"] < end_s and start_s < gap["end_s"] for gap in gaps)
        found = sum(abs(time_s - pulse["time_s"]) <= MATCH_S for time_s in times_s)
        clear += is_clear
        missed += [round(pulse["time_s"], 3)] * (is_clear and not found)
        doubled += [round(pulse["time_s"], 3)] * (found > 1)
    others = sum(all(abs(time_s - pulse["time_s"]) > MATCH_S for pulse in pulses) for time_s in times_s)
    yield clear > len(pulses) / 2, f"{method}: {clear} of {len(pulses)} pulses lie outside the gaps"
    text = f"{clear - len(missed)} of them found; missed at {missed}, doubled at {doubled}"
    yield not missed and not doubled, f"{method}: {text}; {others} other candidates"


def check_run(out, pulses, kills):
    telemetry = json.loads((out / "telemetry.json").read_text())
    text = f"{kills.total()} workers killed {dict(kills)}, {telemetry['restarts']} restarts"
    yield 0 < kills.total() <= telemetry["restarts"], text
    text = (
        f"{telemetry['sky_s']:.1f} s of sky; the source counted {telemetry['stages']['source']['counters']}"
    )
    yield telemetry["sky_s"] > pulses[-1]["time_s"], text
    unsearched = out / "unsearched.jsonl"
    gaps = [json.loads(line) for line in unsearched.read_text().splitlines()] if unsearched.exists() else []
    rows = list(csv.DictReader((out / "candidates.csv").read_text().splitlines()))
    for method in METHODS:
        own = [gap for gap in gaps if gap["method"] == method]
        yield from check_samples(method, telemetry, own)
        yield from check_pulses(method, pulses, rows, own)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--minutes", type=float, default=20.0, help="length of the run, at least 1")
    parser.add_argument("--seed", type=int, default=1, help="picks the pulses and the kills")
    options = parser.parse_args()
    if not options.minutes >= 1:
        parser.error("--minutes must be at least 1, or memory cannot be judged")
    folder, draw = Path(tempfile.mkdtemp(prefix="chirpline-soak-")), random.Random(options.seed)
    print(f"Results and logs are in {folder}", flush=True)
    tables = simulated_scene(60 * options.minutes, draw)
    status, kills, memory = observe(folder, tables, draw)
    checks = [(status == 0, f"the run and the sender ended with status {status}"), *check_memory(memory)]
    if (folder / "run" / "telemetry.json").exists():
        checks += check_run(folder / "run", tables["source"]["pulses"], kills)
    else:
        checks.append((False, "the run left no telemetry.json"))
    for passed, text in checks:
        print("ok  " if passed else "FAIL", text)
    return 0 if all(passed for passed, _ in checks) else 1


if __name__ == "__main__":
    sys.exit(main())
