"""Injects pulses into a deployment's data, searches, and pairs each with what was found of it."""

import math
import tempfile
from collections import Counter
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path

import numpy as np

import chirpline
from chirpline import CorrelatorStream, Deployment, InputError, RunError, VoltageStream, sky
from chirpline_plugins.commands.simulation.results import Row, as_row, measured, read_rows
from chirpline_plugins.formats.utc import utc_text
from chirpline_plugins.sources.simulation.schedule import Schedule, ScheduleOptions

UNSPACED_S = 1e9
"""An `every_s` that leaves the spacing to `Recovery`."""
_START_UP_S = 10.0  # of a live run, in which no pulse can be injected
_SPACING = 2.5  # in lengths of the longest pulse: the noise estimates need quiet time between pulses
_SNR_IN_THRESHOLDS = (0.6, 12.0)
_RADIAL_SHARE = 0.3  # of a sweep: a whole-band method's error in time, which moves a source along its radius


class Recovery:
    """The pulses injected so far, each with every method's candidate for it or None, under "found"."""

    def __init__(self, deployment: Deployment, count: int) -> None:
        """The deployment has a `[conditioning.inject]` table, whose ranges and seed are used."""
        with closing(deployment.open_source()) as source:
            stream = deployment.describe(source)
        if isinstance(stream, CorrelatorStream):
            stream = stream.becomes(VoltageStream)  # the schedule needs only the array, band and times
        if not isinstance(stream, VoltageStream):
            raise InputError(
                f'source.kind "{source.name}" gives no voltages to add pulses to, nor visibilities.'
            )
        self._deployment, self._stream, self._count = deployment, stream, count
        self.methods = deployment.search.methods
        self.pulses: list[Row] = []
        self.others: Counter[str] = Counter()
        """Each method's candidates that are not the best one of an injected pulse."""
        self.passes = 0
        given = deployment.conditioners["inject"].options.model_dump(exclude_unset=True, exclude={"pulses"})
        snr = tuple(share * deployment.search.threshold_snr for share in _SNR_IN_THRESHOLDS)
        self._options = ScheduleOptions(**{"snr": snr} | given)
        self.schedule = Schedule(self._options, stream, deployment.search)
        if self._options.every_s == UNSPACED_S:
            self._options = self._options.model_copy(update={"every_s": self._spacing_s()})

    def run(self) -> Iterator[int]:
        """Search until `count` pulses are in, giving the number so far after each pass."""
        while len(self.pulses) < self._count:
            options = self._options.model_copy(update={"seed": self._options.seed + self.passes})
            deployment = self._deployment.changed(
                {"conditioning": {"inject": options.model_dump(exclude_none=True)}}
            )
            schedule = Schedule(options, self._stream, deployment.search)
            if self._stream.duration_s is None:
                self._live_pass(deployment, schedule)
                yield len(self.pulses)
                return
            rows = [as_row(candidate) for candidate in chirpline.find_pulses(deployment)]
            self._pair(schedule, 0.0, self._stream.duration_s, rows)
            yield len(self.pulses)

    def _spacing_s(self) -> float:
        least_s, duration_s = _SPACING * self.schedule.longest_s, self._stream.duration_s
        if duration_s is None:
            return least_s
        if duration_s < self.schedule.longest_s:
            raise InputError(
                f"The recording lasts {duration_s:.3g} s, and the longest pulse "
                f"{self.schedule.longest_s:.3g} s. Give a longer one, or lower dm, width_s or scattering_s "
                "under [conditioning.inject]."
            )
        return duration_s / min(max(int(duration_s / least_s), 1), self._count)

    def _live_pass(self, deployment: Deployment, schedule: Schedule) -> None:
        """One whole run, with no sink but the table of candidates."""
        source = {}
        if "start_utc" in (given := deployment.source.options).model_dump():
            assert self._options.every_s is not None
            wanted_s = (self._count + 2) * self._options.every_s + _START_UP_S
            source = {
                "start_utc": utc_text(self._stream.start_ns),
                "duration_s": given.model_dump().get("duration_s") or wanted_s,
            }
        sinks = dict.fromkeys(deployment.sinks().keys() - {"csv"}, False) | {"csv": True}
        with tempfile.TemporaryDirectory() as folder:
            result = chirpline.run(deployment.changed({"source": source, "sinks": sinks}), folder)
            rows = read_rows(Path(folder))
        if not result.complete:
            raise RunError(result.reason)
        end_s, received = (
            result.telemetry["sky_s"],
            result.telemetry["methods"][self.methods[0]]["samples"]["received"],
        )
        self._pair(schedule, end_s - received / self._stream.sample_rate_hz, end_s, rows)

    def _pair(self, schedule: Schedule, start_s: float, end_s: float, rows: list[Row]) -> None:
        """Take in a pass whose data ran from `start_s` to `end_s`."""
        pulses = [
            measured(pulse.truth(self._stream))
            | pulse.model_dump(include={"offset_deg", "scattering_s", "centre_mhz", "fwhm_mhz"})
            | {"found": dict.fromkeys(self.methods)}
            for _, pulse in schedule.between(start_s, end_s)
            if start_s <= pulse.span_s(self._stream)[0] and pulse.span_s(self._stream)[1] <= end_s
        ]
        if not pulses:
            raise InputError("No pulse fits the data. Lower conditioning.inject.every_s, or give more data.")
        times_s = np.array([pulse["time_s"] for pulse in pulses])
        for row in sorted(rows, key=lambda row: -row["snr"]):
            apart_s = np.abs(times_s - row["time_s"])
            nearest = pulses[apart_s.argmin()]
            found = nearest["found"]
            is_near = apart_s.min() < schedule.longest_s and not self._is_elsewhere(row, nearest)
            if row["injected"] and is_near and found[row["method"]] is None:
                found[row["method"]] = {
                    key: None if isinstance(value, float) and not math.isfinite(value) else value
                    for key, value in row.items()
                    if key not in ("method", "injected", "name", "plot")
                }
            else:
                self.others[row["method"]] += 1
        self.pulses += pulses[: self._count - len(self.pulses)]
        self.passes += 1

    def _is_elsewhere(self, row: Row, pulse: Row) -> bool:
        """A real pulse that crosses an injected one is marked too. A sure position tells them apart."""
        band, baseline_m = self._stream.band, self._stream.array.max_baseline_m
        if row["ra_deg"] is None or row["caveat"] or not baseline_m:
            return False
        beam_deg = math.degrees(sky.LIGHT_M_PER_S / band.centre_hz / baseline_m)
        radial_deg = _RADIAL_SHARE * band.width_hz / band.centre_hz * pulse["offset_deg"]
        apart_deg = sky.separation_deg((row["ra_deg"], row["dec_deg"]), (pulse["ra_deg"], pulse["dec_deg"]))
        return apart_deg > beam_deg + radial_deg
