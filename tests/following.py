"""Runs the refiner on simulated voltages, starting from a truth that is spoilt as a search would spoil it."""

from dataclasses import replace

import numpy as np

import chirpline
from chirpline import Block, CandidateStream, Context, Findings, dispersion, sky
from chirpline_plugins.refine.stage import Refine, RefineOptions
from scenes import PULSE, scene, truth


def small_scene(*pulses, **changes):
    """Half a megahertz, where a DM of 300 takes 35 ms. Each pulse is laid over a usual one."""
    source = {
        "bandwidth_mhz": 0.5,
        "duration_s": 0.3,
        "pulses": [PULSE | {"dm": 300.0, "time_s": 0.12, "snr": 40.0} | pulse for pulse in pulses],
    }
    search = {"dm_min": 100.0, "dm_max": 500.0} | changes.pop("search", {})
    return scene(source=source | changes.pop("source", {}), search=search, **changes)


class Following:
    def __init__(self, tables, out_dir=None, **options):
        self.deployment = chirpline.load_deployment(tables)
        source = self.deployment.open_source()
        self.stream = source.describe()
        self.truth = [replace(pulse, resolution_s=None) for pulse in truth(self.deployment)]
        self.data = source.read(0, self.stream.samples).data.copy()
        self.valid = np.ones((*self.data.shape[:2], 1, 1, 1), bool)
        context = Context(
            search=self.deployment.search, read_voltages=self.read, out_dir=out_dir, telescope="t"
        )
        self.stage = Refine(RefineOptions(**options), context)
        self.stage.describe(self.stream.becomes(CandidateStream))

    def read(self, first, samples):
        inside = np.arange(first, first + samples)
        valid = self.valid.take(inside, axis=1, mode="clip")
        valid[:, (inside < 0) | (inside >= self.stream.samples)] = False
        return Block(self.data.take(inside, axis=1, mode="clip") * valid, self.stream.axes, first, valid)

    @property
    def beam(self):
        return sky.LIGHT_M_PER_S / self.stream.band.centre_hz / self.stream.array.max_baseline_m

    def as_tree(self, pulse, sign=1):
        sweep_s = dispersion.sweep_s(pulse.dm, self.stream)
        return replace(
            pulse,
            method="tree",
            snr=0.8 * pulse.snr,
            time_s=pulse.time_s + 0.7 * sign * pulse.width_s,
            dm=pulse.dm * (1 - sign * pulse.width_s / sweep_s),
            width_s=pulse.width_s * 1.6**sign,
            offset=(pulse.offset[0] + 0.2 * self.beam, pulse.offset[1] - 0.2 * sign * self.beam),
        )

    def as_part_of_the_band(self, pulse, centre_mhz, fwhm_mhz, sign=1):
        """Off by a width across the burst's own band, and so by several at the top of the whole."""
        edges_mhz = centre_mhz + fwhm_mhz * np.array([-0.6, 0.6])
        bottom_s, top_s = dispersion.delay_s(1.0, edges_mhz * 1e6, self.stream.top_hz)
        dm_step = -sign * pulse.width_s / (bottom_s - top_s)
        found = self.as_tree(pulse, sign)
        return replace(
            found,
            time_s=found.time_s - dm_step * top_s,
            dm=pulse.dm + dm_step,
            low_mhz=edges_mhz[0],
            high_mhz=edges_mhz[1],
        )

    def as_whole_band(self, pulse, sign=1):
        stretch = 1 + 0.15 * sign * self.stream.band.width_hz / self.stream.band.centre_hz
        return replace(
            pulse,
            method="whole",
            snr=0.2 * pulse.snr,
            time_s=pulse.time_s + 0.25 * sign * dispersion.sweep_s(pulse.dm, self.stream),
            dm=pulse.dm * (1 - 0.3 * sign),
            width_s=None,
            offset=(stretch * pulse.offset[0], stretch * pulse.offset[1] + 0.4 * self.beam),
        )

    def refine(self, *candidates):
        (findings,) = self.stage.process(Findings(candidates, 1.0))
        assert findings.until_s == 1.0
        return findings.candidates


def deviations(candidate, pulse):
    """Each fitted quantity's distance from the truth, in its own errors."""
    columns = candidate.columns
    assert columns["refined_status"] == "confirmed"
    on_sky = {"az_deg": np.cos(np.radians(pulse.el_deg)), "ra_deg": np.cos(np.radians(pulse.dec_deg))}
    found = {}
    for name in ("time_s", "dm", "width_s", "az_deg", "el_deg", "ra_deg", "dec_deg"):
        quantity, _, unit = name.partition("_")
        error = columns[f"refined_{quantity}_error_{unit}".rstrip("_")]
        found[name] = (columns[f"refined_{name}"] - getattr(pulse, name)) * on_sky.get(name, 1) / error
    return found


def assert_measured(candidate, pulse, least_share=0.8):
    assert max(map(abs, deviations(candidate, pulse).values())) < 4
    assert least_share * pulse.snr < candidate.columns["refined_snr"] < 1.2 * pulse.snr
    assert candidate.columns["refined_time_error_s"] < 0.2 * pulse.width_s
