"""Small random skies with interference and pulses, and how a search does on them.

python tests/skies.py --scenes 100 --method fourier-tree [--first-seed N]
"""

import argparse
from dataclasses import dataclass

import numpy as np
from scipy import stats

import chirpline
from scenes import TABLES, scene

DURATION_S, CENTRE_MHZ = 0.6, 330.0
SEARCH = TABLES["search"] | {"threshold_snr": 8.0}
KINDS = {
    # The ranges of bandwidth_mhz (None is the whole band), on_s and off_s.
    "radio": ((0.0125, 0.1), (0.02, 0.1), (0.05, 0.2)),
    "packets": ((0.1, 0.5), (0.001, 0.004), (0.01, 0.04)),
    "radar": ((0.5, 2.0), (0.005, 0.04), (0.06, 0.2)),
    "satellite": ((0.1, 0.8), (0.004, 0.02), (0.04, 0.15)),
    "sparks": (None, (1e-4, 1e-3), (0.015, 0.06)),
}
FAINTEST_SNR = 3.0  # of a transmitter, in one on-time and all antennas
STRONGEST_POWER = 3.0  # of a transmitter, in units of the whole band's noise: much more would clip
FINDABLE_THRESHOLDS = 1.5
MARGIN_S, MARGIN_MHZ = 0.001, 0.03  # around a transmitter, since a flagger's cells are no finer
_FWHM_IN_SIGMAS = np.sqrt(8 * np.log(2))


def draw(seed):
    """The tables of a deployment with one to three transmitters and one or two pulses."""
    random = np.random.default_rng(seed)
    antennas, band_mhz = int(random.integers(6, 13)), float(random.choice([2, 3, 4]))
    kinds = random.choice(list(KINDS), random.integers(1, 4))
    # Two pulses stay apart, and each is wholly inside the recording.
    starts_s = np.sort(random.permutation([0.05, 0.3])[: random.integers(1, 3)])
    source = {
        "seed": seed,
        "duration_s": DURATION_S,
        "centre_mhz": CENTRE_MHZ,
        "bandwidth_mhz": band_mhz,
        "transmitters": [_transmitter(random, kind, band_mhz, antennas) for kind in kinds],
        "pulses": [_pulse(random, float(start_s), band_mhz) for start_s in starts_s],
    }
    return scene(telescope={"antennas": {"count": antennas, "seed": seed}}, source=source, search=SEARCH)


def _log_uniform(random, low, high):
    return float(np.exp(random.uniform(np.log(low), np.log(high))))


def _transmitter(random, kind, band_mhz, antennas):
    width_mhz, on_s, off_s = (_log_uniform(random, *ends) if ends else band_mhz for ends in KINDS[kind])
    # A tone's power is in fewer cells than noise's: about the square root of their number.
    cells = (width_mhz * 1e6 * on_s) ** (0.5 if kind == "radar" else 1)
    faintest = FAINTEST_SNR / antennas * np.sqrt(cells) / (width_mhz * 1e6 * on_s)
    keys = {
        "azimuth_deg": random.uniform(0, 360),
        "elevation_deg": random.uniform(0, 5),
        "centre_mhz": CENTRE_MHZ + (band_mhz - width_mhz) * random.uniform(-0.5, 0.5),
        "bandwidth_mhz": width_mhz,
        "power": _log_uniform(random, faintest, STRONGEST_POWER * band_mhz / width_mhz),
        "on_s": on_s,
        "off_s": off_s,
    }
    if kind == "radar":
        keys["sweep"] = "down" if random.random() < 0.75 else "up"
    if kind == "satellite":
        across_deg, up_deg = (SEARCH["radius_deg"] * random.uniform(-0.7, 0.7) for _ in range(2))
        az_deg, el_deg = TABLES["pointing"]["azimuth_deg"], TABLES["pointing"]["elevation_deg"]
        az_deg += across_deg / float(np.cos(np.radians(el_deg)))
        keys |= {"in_beam": True, "azimuth_deg": az_deg, "elevation_deg": el_deg + up_deg}
    return keys


def _pulse(random, start_s, band_mhz):
    keys = {
        "time_s": start_s + random.uniform(0, 0.15),
        "dm": random.uniform(SEARCH["dm_min"], SEARCH["dm_max"]),
        "width_s": _log_uniform(random, SEARCH["min_width_s"], SEARCH["max_width_s"]),
        "snr": _log_uniform(random, 15, 1000),
        "offset_deg": SEARCH["radius_deg"] * random.random() ** 0.5,
        "bearing_deg": random.uniform(0, 360),
    }
    if random.random() < 0.3:
        keys |= {"centre_mhz": CENTRE_MHZ + band_mhz * random.uniform(-0.4, 0.4), "fwhm_mhz": band_mhz / 5}
    if random.random() < 0.3:
        keys["scattering_s"] = _log_uniform(random, 0.001, 0.006)
    return keys


@dataclass
class Verdict:
    false: list
    """The candidates that are no pulse, or a second one of the same pulse."""
    missed: list
    """The keys of the findable pulses that have no candidate."""
    findable: int


def judge(seed, method):
    """Search the sky of a seed in this process."""
    deployment = chirpline.load_deployment(draw(seed), methods=[method])
    return compare(deployment, chirpline.find_pulses(deployment), method)


def compare(deployment, candidates, method):
    simulator = deployment.open_source()
    stream = simulator.describe()
    verdict = Verdict(sorted(candidates, key=lambda candidate: -candidate.snr), [], 0)
    for pulse in simulator.options.pulses:
        track = Track(pulse, simulator, stream)
        found = next((each for each in verdict.false if track.matches(each, method)), None)
        verdict.false = [each for each in verdict.false if each is not found]
        if track.expected_snr(method) >= FINDABLE_THRESHOLDS * deployment.search.threshold_snr:
            verdict.findable += 1
            verdict.missed += [] if found else [pulse.model_dump(exclude_defaults=True)]
    return verdict


class Track:
    """A pulse's power in (frequency, time from its arrival) cells, and which are clear of transmitters."""

    def __init__(self, pulse, simulator, stream):
        self.pulse, self.array = pulse, stream.array
        megahertz = (stream.band.bottom_hz + (np.arange(400) + 0.5) / 400 * stream.band.width_hz) / 1e6
        self.delays_s_per_dm = 4148.808 * (megahertz**-2 - (stream.band.top_hz / 1e6) ** -2)
        self.sweep_s = pulse.dm * self.delays_s_per_dm[0]
        since_s, self.step_s = np.linspace(
            -2 * pulse.width_s, 2 * pulse.width_s + 6 * pulse.scattering_s, 400, retstep=True
        )
        sigma_s = pulse.width_s / _FWHM_IN_SIGMAS
        profile = stats.exponnorm.pdf(since_s, max(pulse.scattering_s / sigma_s, 1e-3), scale=sigma_s)
        widths = (megahertz - pulse.centre_mhz) / pulse.fwhm_mhz if pulse.fwhm_mhz else 0 * megahertz
        self.power = np.outer(0.5 ** (4 * widths**2), profile)
        times_s = pulse.time_s + pulse.dm * self.delays_s_per_dm[:, None] + since_s
        self.clear = ~covered(simulator, times_s, megahertz[:, None])

    def expected_snr(self, method):
        """What the method should reach on the clear cells."""
        power, norm = self.power * self.clear, np.linalg.norm(self.power)
        matched = np.linalg.norm(power) / norm
        # A whole-band method adds up the noise of all the band for the whole sweep.
        cells = len(power) * max(self.sweep_s, self.pulse.width_s + self.pulse.scattering_s) / self.step_s
        swept = min(power.sum() / np.sqrt(cells) / norm, matched)
        if method == "chirpolator-subband":
            return self.pulse.snr * min(0.5 * matched, 2 * swept)
        return self.pulse.snr * 0.8 * (matched if method.endswith("-tree") else swept)

    def matches(self, candidate, method):
        """Whether a candidate is within a beam of the pulse, and follows most of what is clear of it."""
        pulse = self.pulse
        apart_s = candidate.time_s - pulse.time_s + (candidate.dm - pulse.dm) * self.delays_s_per_dm
        allowed_s = 2 * (pulse.width_s + pulse.scattering_s) + (
            0 if method.endswith("-tree") else 0.3 * self.sweep_s
        )
        weights = (self.power**2 * np.where(self.clear, 1, 1e-3)).sum(axis=1)
        beam = chirpline.sky.LIGHT_M_PER_S / (CENTRE_MHZ * 1e6) / self.array.max_baseline_m
        is_there = candidate.offset is None or np.hypot(*np.subtract(candidate.offset, pulse.offset)) < beam
        return is_there and np.average(np.abs(apart_s) < allowed_s, weights=weights) > 0.5


def covered(simulator, times_s, megahertz):
    """Which points lie within the margins of a transmitter that is on. A radar covers only its tone."""
    result = np.zeros(np.broadcast(times_s, megahertz).shape, bool)
    for number, each in enumerate(simulator.options.transmitters):
        place = (megahertz - each.centre_mhz) / each.bandwidth_mhz
        margin = MARGIN_MHZ / each.bandwidth_mhz
        for start_s, end_s in simulator.on_times_s(
            number, times_s.min() - MARGIN_S, times_s.max() + MARGIN_S
        ):
            middle_s, length_s = (start_s + end_s) / 2, end_s - start_s
            near = np.abs(times_s - middle_s) < length_s / 2 + MARGIN_S
            if each.sweep:
                passing_s = middle_s + length_s * (place if each.sweep == "up" else -place)
                near = near & (np.abs(times_s - passing_s) < margin * length_s + MARGIN_S)
            result |= near & (np.abs(place) < 0.5 + margin)
    return result


def describe(seed):
    """What the sky of a seed holds, in one line."""
    tables = draw(seed)
    source = tables["source"]
    parts = [f"{tables['telescope']['antennas']['count']} antennas, {source['bandwidth_mhz']:g} MHz"]
    for keys in source["transmitters"]:
        parts.append(
            f"{_kind(keys, source['bandwidth_mhz'])} at {keys['centre_mhz']:.2f} MHz, "
            f"{keys['bandwidth_mhz']:.2g} wide, power {keys['power']:.3g}, on {keys['on_s'] * 1e3:.3g} ms"
        )
    return "; ".join([*parts, *map(_pulse_text, source["pulses"])])


def _kind(keys, band_mhz):
    if "sweep" in keys:
        return f"radar ({keys['sweep']})"
    if "in_beam" in keys:
        return "satellite"
    if keys["bandwidth_mhz"] == band_mhz:
        return "sparks"
    return "radio" if keys["on_s"] >= KINDS["radio"][1][0] else "packets"


def _pulse_text(keys):
    text = f"pulse at {keys['time_s']:.4f} s, DM {keys['dm']:.1f}, S/N {keys['snr']:.0f}"
    text += f", {keys['width_s'] * 1e3:.1f} ms"
    text += f", tail {keys['scattering_s'] * 1e3:.1f} ms" if "scattering_s" in keys else ""
    return text + (f", about {keys['centre_mhz']:.2f} MHz" if "centre_mhz" in keys else "")


def faults(verdict):
    """A phrase for each thing that went wrong."""
    for each in verdict.false:
        text = f"false candidate at {each.time_s:.4f} s, DM {each.dm:.1f}, S/N {each.snr:.1f}"
        text += f", {each.width_s * 1e3:.1f} ms" if each.width_s else ""
        yield text + (f", {each.low_mhz:.2f} to {each.high_mhz:.2f} MHz" if each.low_mhz else "")
    for keys in verdict.missed:
        yield f"missed {_pulse_text(keys)}"


def main():
    parser = argparse.ArgumentParser(
        description="Rates of false candidates and missed pulses on random skies."
    )
    parser.add_argument("--scenes", type=int, default=100)
    parser.add_argument("--method", default="fourier-tree")
    parser.add_argument("--first-seed", type=int, default=0)
    arguments = parser.parse_args()
    if arguments.scenes < 1 or arguments.first_seed < 0:
        parser.error("--scenes must be at least 1, and --first-seed at least 0")
    false = missed = findable = drawn = 0
    for seed in range(arguments.first_seed, arguments.first_seed + arguments.scenes):
        verdict = judge(seed, arguments.method)
        for fault in faults(verdict):
            print(f"seed {seed} [{describe(seed)}]: {fault}", flush=True)
        false, missed = false + len(verdict.false), missed + len(verdict.missed)
        findable, drawn = findable + verdict.findable, drawn + len(draw(seed)["source"]["pulses"])
    rate = false / arguments.scenes
    print(
        f"False candidates: {false} in {arguments.scenes} scenes, "
        f"{rate:.3g} a scene, {rate / DURATION_S:.3g} a second."
    )
    print(f"Missed pulses: {missed} of {findable} findable ({missed / max(findable, 1):.1%}); {drawn} drawn.")


if __name__ == "__main__":
    main()
