"""A long live run over loopback: `python tests/soak.py [--minutes 20]`.

Two band shards receive F-engine heaps of a sky with transmitters. Workers are killed at random, and the run
is steered 20 times, or every minute if that is more often. The script prints what it found, and exits with 1
unless memory stayed flat, every sample is accounted for, and each method reported every pulse outside its
recorded gaps once.
"""

import argparse
import csv
import itertools
import json
import random
import signal
import statistics
import subprocess
import sys
import tempfile
import time
from collections import Counter
from contextlib import ExitStack, suppress
from pathlib import Path

import psutil

import chirpline
from chirpline.arrays import write_calibration
from listening import free_port, wait_until_bound
from scenes import scene, write_scene

CHIRPLINE = Path(sys.executable).with_name("chirpline")
METHODS = ["fourier-tree", "chirpolator"]
CENTRE_MHZ, BANDWIDTH_MHZ = 125.0, 0.125
TRANSMITTERS = [
    {"azimuth_deg": 75, "centre_mhz": 124.97, "bandwidth_mhz": 0.004, "power": 30, "on_s": 2, "off_s": 5},
    {
        "azimuth_deg": 200,
        "centre_mhz": 125.03,
        "bandwidth_mhz": 0.01,
        "power": 10,
        "on_s": 0.005,
        "off_s": 0.5,
    },
]
PULSE_EVERY_S, KILL_EVERY_S = 3.0, 8.0
MATCH_S = 0.02
KILLING = (0.25, 0.6)
"""The part of the run in which workers are killed."""
BEFORE, AFTER, END = (0.19, 0.25), (0.7, 0.76), (0.94, 1.0)
"""Where memory is read. A leak by restarts shows from BEFORE to END, a worker's from AFTER to END."""
SETTINGS = ["runtime.workers=1", "runtime.block_samples=8192", "sinks.plots.max_per_s=0.05"]
"""They keep the run light: most of its cost is for each block and each plot."""
MOST_GROWTH = 0.05
TOTAL, RINGS = "all processes", "shared rings"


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
    source = {
        "centre_mhz": CENTRE_MHZ,
        "bandwidth_mhz": BANDWIDTH_MHZ,
        "channels": 4,
        "duration_s": duration_s,
    }
    source |= {"pulses": pulses, "transmitters": [{"elevation_deg": 0, **each} for each in TRANSMITTERS]}
    return scene(source=source, search={"methods": METHODS}, runtime={"band_shards": 2})


def commands(folder, tables):
    """Each kind of change, and then its undoing, over and over. None takes a pulse out of the field."""
    array = chirpline.load_deployment(tables).open_source().describe().array
    write_calibration(folder / "gains.npz", array)
    antenna, band = {"antennas": [array.names[2]]}, {"mhz": [(125.05, 125.06)]}
    return itertools.cycle(
        [
            ("flag", antenna),
            ("point", tables["pointing"] | {"elevation_deg": tables["pointing"]["elevation_deg"] + 0.1}),
            ("flag", band),
            ("unflag", antenna | band),
            ("dump", {"duration_s": 1}),
            ("calibration", {"file": folder / "gains.npz"}),
            ("point", tables["pointing"]),
        ]
    )


def sweep_s(dm):
    bottom_ghz, top_ghz = (CENTRE_MHZ - BANDWIDTH_MHZ / 2) / 1e3, (CENTRE_MHZ + BANDWIDTH_MHZ / 2) / 1e3
    return 4.148808e-3 * dm * (bottom_ghz**-2 - top_ghz**-2)


def observe(folder, tables, draw):
    """Run the pipeline against a sender. Return their exit statuses, what was done, and the memory."""
    addresses, duration_s = [f"127.0.0.1:{free_port()}" for _ in range(2)], tables["source"]["duration_s"]
    send = [
        CHIRPLINE,
        "simulate",
        write_scene(folder, tables),
        "--send=f-engine",
        "--to",
        ",".join(addresses),
    ]
    subprocess.run([*send, "--prepare", "--out", folder / "live"], check=True, stdout=subprocess.DEVNULL)
    with ExitStack() as stack:

        def start(name, *command):
            log = stack.enter_context((folder / f"{name}.log").open("w"))
            process = stack.enter_context(subprocess.Popen(command, stdout=log, stderr=log))
            stack.callback(process.kill)
            return process

        # The sender may fall behind the clock, so the run ends when told to and not after a set time.
        deployment = folder / "live" / "deployment.toml"
        settings = (f"--set={setting}" for setting in (*SETTINGS, f"source.duration_s={10 * duration_s}"))
        run = start("run", CHIRPLINE, "run", deployment, "--out", folder / "run", "--monitor", "0", *settings)
        for address in addresses:
            wait_until_bound(address, run)
        sender = start("sender", *send, "--loss", "0.001", "--reorder", "0.001", "--duplicates", "0.001")
        kills, sent, memory = torment(run, sender, folder / "run", duration_s, draw, commands(folder, tables))
        run.terminate()
        with suppress(subprocess.TimeoutExpired):
            run.wait(120)
        return (run.poll(), sender.poll()), kills, sent, memory


def torment(run, sender, out, duration_s, draw, waiting):
    sent, command_every_s = [], min(60, duration_s / 20)
    kills, memory, next_kill_s = Counter(), [], KILLING[0] * duration_s
    victims, heard = [], (-1.0, time.monotonic())
    while sender.poll() is None and run.poll() is None and time.monotonic() < heard[1] + 120:
        time.sleep(1)
        status = json.loads((out / "status.json").read_text())
        sky_s, part = status["sky_s"], status["sky_s"] / duration_s
        heard = heard if sky_s == heard[0] else (sky_s, time.monotonic())
        if sky_s >= (len(sent) + 0.5) * command_every_s:
            name, arguments = next(waiting)
            sent.append(name)
            try:
                print(f"{chirpline.control(out, name, **arguments)['time_s']:7.1f} s: {name}", flush=True)
            except (chirpline.InputError, chirpline.RunError) as error:
                print(f"{sky_s:7.1f} s: {name} failed: {error}", flush=True)
        # Reversed, so that a process goes by the name of its first stage.
        names = {
            w["pid"]: name for name, stage in reversed(status["stages"].items()) for w in stage["workers"]
        }
        with suppress(psutil.Error, FileNotFoundError, ProcessLookupError):
            scheduler = psutil.Process(run.pid)
            family = scheduler.children(recursive=True)
            workers = {names[process.pid]: process for process in family if process.pid in names}
            if any(start <= part <= end for start, end in (BEFORE, AFTER, END)):
                memory.append((part, measure(scheduler, family, workers)))
            if workers and next_kill_s <= sky_s < KILLING[1] * duration_s:
                # In shuffled rounds, so that every kind of worker has its turn.
                victims = victims or draw.sample(sorted(workers), len(workers))
                if (name := victims.pop()) in workers:
                    workers[name].kill()
                    kills[name] += 1
                    print(f"{sky_s:7.1f} s: killed {name}", flush=True)
                next_kill_s = sky_s + draw.expovariate(1 / KILL_EVERY_S)
    return kills, sent, memory


def measure(scheduler, family, workers):
    """In MB: the heaps and rings of all processes, with each page counted once, and the heap of each.

    Mapped libraries are left out, since the run's share of them depends on what else the machine is running.
    """
    others = {f"process {process.pid}": process for process in family if process not in workers.values()}
    sizes = {TOTAL: 0.0, RINGS: 0.0}
    for name, process in ({"scheduler": scheduler} | workers | others).items():
        lines = Path(f"/proc/{process.pid}/smaps_rollup").read_text().splitlines()[1:]
        own = {key: int(kib) * 1024e-6 for key, kib, _ in map(str.split, lines)}
        sizes[name] = own["Anonymous:"]
        sizes[RINGS] += own["Pss_Shmem:"]
        sizes[TOTAL] += own["Pss_Anon:"] + own["Pss_Shmem:"]
    return sizes


def check_memory(memory):
    parts = [[sizes for part, sizes in memory if start <= part <= end] for start, end in (BEFORE, AFTER, END)]
    if not all(parts):
        yield False, "memory: the run ended too soon to tell"
        return
    before, after, end = (
        {name: statistics.median(sizes[name] for sizes in part if name in sizes) for name in part[-1]}
        for part in parts
    )
    most_grown = max(end.keys() & after.keys() - {TOTAL, RINGS}, key=lambda name: end[name] / after[name])
    for name, earlier, when in [
        (TOTAL, before, "before the kills"),
        (TOTAL, after, "after the kills"),
        ("scheduler", before, "before the kills"),
        (most_grown, after, "after the kills (no process grew more)"),
    ]:
        growth = end[name] / earlier[name] - 1
        text = f"{earlier[name]:.1f} MB {when}, {end[name]:.1f} MB at the end ({growth:+.1%})"
        yield growth <= MOST_GROWTH, f"memory of {name}: {text}"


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
    clear, found_anywhere, missed, doubled = 0, 0, [], []
    for pulse in pulses:
        start_s, end_s = pulse["time_s"] - MATCH_S, pulse["time_s"] + sweep_s(pulse["dm"]) + MATCH_S
        is_clear = not any(gap["start_s"] < end_s and start_s < gap["end_s"] for gap in gaps)
        found = sum(abs(time_s - pulse["time_s"]) <= MATCH_S for time_s in times_s)
        clear += is_clear
        found_anywhere += found > 0
        missed += [round(pulse["time_s"], 3)] * (is_clear and not found)
        doubled += [round(pulse["time_s"], 3)] * (found > 1)
    others = sum(all(abs(time_s - pulse["time_s"]) > MATCH_S for pulse in pulses) for time_s in times_s)
    text = f"{found_anywhere} of {len(pulses)} pulses found; {clear} lie outside the gaps"
    yield clear > len(pulses) / 2, f"{method}: {text}"
    text = f"{clear - len(missed)} of those found; missed at {missed}, doubled at {doubled}"
    yield not missed and not doubled, f"{method}: {text}; {others} other candidates"


def check_run(out, pulses, kills, sent):
    done = [json.loads(line)["command"] for line in (out / "commands.jsonl").read_text().splitlines()]
    yield done == sent, f"{len(sent)} commands sent {dict(Counter(sent))}, {len(done)} carried out"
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
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(1))  # so that the run and the sender end too
    folder, draw = Path(tempfile.mkdtemp(prefix="chirpline-soak-")), random.Random(options.seed)
    print(f"Results and logs are in {folder}", flush=True)
    tables = simulated_scene(60 * options.minutes, draw)
    statuses, kills, sent, memory = observe(folder, tables, draw)
    (folder / "memory.json").write_text(json.dumps(memory))
    checks = [(statuses == (0, 0), f"the run and the sender ended with {statuses}"), *check_memory(memory)]
    if (folder / "run" / "telemetry.json").exists():
        checks += check_run(folder / "run", tables["source"]["pulses"], kills, sent)
    else:
        checks.append((False, "the run left no telemetry.json"))
    for passed, text in checks:
        print("ok  " if passed else "FAIL", text)
    print("Passed." if (all_passed := all(passed for passed, _ in checks)) else "Failed.")
    return 0 if all_passed else 1


if __name__ == "__main__":
    sys.exit(main())
