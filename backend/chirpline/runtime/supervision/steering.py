"""Carries out a live run's commands, one at a time.

A change begins a new scan. Each source is first asked for a sample at which it will wait, and the scan
starts at the latest of those, so that all band shards change together.
"""

import json
import time
from collections.abc import Callable, Generator
from contextlib import closing
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from chirpline.arrays.calibration import check_calibration
from chirpline.arrays.telescope import TelescopeOptions
from chirpline.config.commands import Calibrate, Dump, Setup, Stop, Unflag, parse_command
from chirpline.core.errors import InputError, RunError
from chirpline.core.options import Options
from chirpline.core.stage import Stage
from chirpline.core.stream import CorrelatorStream, VoltageStream
from chirpline.pipeline.bands import BandShard
from chirpline.pipeline.graph import SOURCE
from chirpline.pipeline.scans import Scan, during, make_scan, scan_at
from chirpline.runtime.control import Listener, answer
from chirpline.runtime.folder import record_written_files
from chirpline.runtime.hosts import processes
from chirpline.runtime.layout import Layout
from chirpline.runtime.supervision.pool import Member
from chirpline.runtime.supervision.progress import Progress
from chirpline.runtime.transport.channel import Channel, Note
from chirpline.runtime.workers.voltage_buffer import VoltageBuffer
from chirpline.telemetry.record import COMMANDS_FILE, Record

_PATIENCE_S = 20.0
_MOST_SCAN_BYTES = 48 << 20  # they go to the workers in one note
Steps = Generator[None, None, Note]
"""Work that yields whenever it has to wait."""


class Steering:
    def __init__(
        self, layout: Layout, progress: Progress, record: Record, voltages: VoltageBuffer | None
    ) -> None:
        self._layout, self._graph = layout, layout.graph
        self._progress, self._record, self._voltages = progress, record, voltages
        self._listener = Listener(progress.folder)
        self._task: Generator[None, None, None] | None = None
        self._members: list[Member] = []
        self._is_ending = self.is_stopped = False
        self._questions = 0
        self.question = 0
        """While it is not zero, the sources are asked how far they have come."""
        self.scans: list[Scan] = []
        """Those that some stage may still need."""
        self._setup: Setup | None = None
        stream, telescope = self._graph.stream, self._graph.deployment.telescope
        if isinstance(stream, CorrelatorStream):
            with closing(self._graph.deployment.open_source()) as source:
                own = None if self._graph.deployment.array else source.describe().array
            self._setup = Setup(stream, stream.band, telescope or TelescopeOptions(), stream.pointing, own)
        elif isinstance(stream, VoltageStream) and telescope:
            self._setup = Setup(stream, self._graph.output_of("channelise").band, telescope, stream.pointing)
        if self._setup and telescope:
            for file in telescope.calibration_files:
                self._setup.read(self._graph.deployment.folder / file)

    def advance(self, members: list[Member], is_ending: bool) -> None:
        """Do what can be done without waiting."""
        self._members, self._is_ending = members, is_ending
        if self._task is None and (request := self._listener.take()):
            self._task = self._serve(*request)
        if self._task and next(self._task, True):
            self._task = None

    def close(self) -> None:
        self._listener.close()
        if self._task:
            self._task.close()

    def _serve(self, channel: Channel, request: Any) -> Generator[None, None, None]:
        with closing(channel):
            try:
                command = parse_command(request)
                if self._is_ending and not isinstance(command, Stop):
                    raise InputError("The run is ending, and takes no more commands.")
                given = {"command": request["command"], **command.model_dump(mode="json", exclude_unset=True)}
                answer(channel, (yield from self._carry_out(command, partial(self._note, given))))
            except Exception as error:  # no command may end the search
                answer(channel, {"error": str(error), "is_refusal": isinstance(error, InputError)})
            finally:
                self.question = 0

    def _carry_out(self, command: Options, note: Callable[..., Note]) -> Steps:
        if isinstance(command, Stop):
            self.is_stopped = True
            return note(self._progress.read_samples)
        if self._setup is None:
            raise InputError("This run's source has no array, so it takes only `stop`.")
        if isinstance(command, Dump):
            return (yield from self._dump(command.duration_s, note))
        now_s = self._graph.stream.time_s(self._progress.read_samples)
        setup = self._setup.after(command, now_s)
        scan = self._checked_scan(setup, command)
        is_new = isinstance(command, Calibrate)
        warnings = check_calibration(during(scan, setup.stream), now_s) if is_new else []
        scan["first_sample"] = yield from self._agreed_sample()
        entry = note(scan["first_sample"], **({"warnings": warnings} if warnings else {}))
        earlier = [each for each in self._scans_in_use() if each["first_sample"] < scan["first_sample"]]
        self._setup, self.scans = setup, [*earlier, scan]
        return entry

    def _checked_scan(self, setup: Setup, command: Options) -> Scan:
        calibration = setup.calibration(self._graph.deployment.folder)
        for name in command.antennas if isinstance(command, Unflag) else ():
            if calibration.flagged[setup.stream.array.names.index(name) % len(calibration.flagged)].all():
                raise InputError(
                    f"{name!r} is flagged by the antenna table or the calibration, not by a command. "
                    "Only a calibration's flags can be lifted during a run, by loading another."
                )
        if len(setup.flagged_channels) == setup.channels.channels:
            raise InputError("That would leave the whole band flagged. Give a narrower range.")
        scan = make_scan(self.scans[-1]["number"] + 1 if self.scans else 1, setup.pointing, calibration)
        if sum(len(each["calibration"]) for each in (*self._scans_in_use(), scan)) > _MOST_SCAN_BYTES:
            raise InputError(
                f"The calibrations in use would exceed {_MOST_SCAN_BYTES >> 20} MiB. Wait until the last "
                "change has been searched, or use a calibration with fewer frequencies."
            )
        graph = self._graph.for_scan(scan)
        graph.check_memory(self._layout.workers)
        for band in self._layout.bands:
            BandShard(graph, band.index, band.count)
        return scan

    def _scans_in_use(self) -> list[Scan]:
        done_s = min(map(self._progress.committed_s, self._progress.active_methods))
        oldest = scan_at(self.scans, done_s * self._graph.stream.sample_rate_hz)
        return self.scans[self.scans.index(oldest) if oldest else 0 :]

    def _agreed_sample(self) -> Generator[None, None, int]:
        self.question = self._questions = self._questions + 1
        deadline_s = time.monotonic() + _PATIENCE_S
        while not self._is_ending:
            answers = [member.answer for member in self._members if member.unit.name == SOURCE]
            if all(question == self.question for question, _ in answers):
                return max(*(sample for _, sample in answers), *(s["first_sample"] for s in self.scans), 0)
            if time.monotonic() > deadline_s:
                raise RunError(f"The source gave no answer in {_PATIENCE_S:g} s, so nothing was changed.")
            yield
        raise InputError("The run is ending, and takes no more commands.")

    def _note(self, given: Note, sample: int, **more: Any) -> Note:
        stream = self._graph.stream
        time_s = sample / stream.sample_rate_hz
        entry = {**given, "first_sample": sample, "time_s": time_s, "mjd": stream.mjd(time_s), **more}
        with (self._progress.folder / COMMANDS_FILE).open("a") as file:
            file.write(json.dumps({"version": 1, **entry}) + "\n")
        self._record.commands.append(entry)
        return entry

    def _dump(self, duration_s: float, note: Callable[..., Note]) -> Steps:
        """A process of its own writes the files, so that the scheduler never waits for the disk."""
        if not isinstance(self._graph.stream, VoltageStream):
            raise InputError("dump: this run's source gives visibilities, so it has no voltages.")
        if self._voltages is None:
            raise InputError("dump: a run on Dask keeps no voltages on this host.")
        rate_hz = self._graph.stream.sample_rate_hz
        if duration_s > (most_s := self._voltages.samples / rate_hz):
            raise InputError(
                f"dump: the run keeps only {most_s:.4g} s of voltages, as runtime.voltage_buffer_s and the "
                "memory allow. Ask for less."
            )
        if not (held := self._voltages.held()):
            raise InputError("dump: no voltages have come yet.")
        span = held[-max(1, round(duration_s * rate_hz)) :]
        folder = Path("voltages", f"dump_{span.start / rate_hz:013.6f}s_to_{span.stop / rate_hz:.6f}s")
        pid, channel = processes.fork("dump", partial(self._write_voltages, folder, span))
        try:
            while not (notes := channel.receive()) and not channel.is_closed:
                yield
        finally:
            channel.close()
            how = processes.kill(pid)
        if not notes or "why" in notes[0]:
            raise RunError(f"The dump failed: {notes[0]['why'] if notes else how}")
        return note(span.start, end_s=span.stop / rate_hz, folder=str(folder), **notes[0])

    def _write_voltages(self, folder: Path, span: range, channel: Channel) -> None:
        graph, buffer, kept = self._graph, self._voltages, [0.0]

        def read(first_sample: int, samples: int) -> Any:
            assert buffer is not None
            kept[0] += (block := buffer.read(first_sample, samples)).valid_share().sum()
            return block

        try:
            record_written_files(self._progress.folder)
            stream = during(scan, graph.stream) if (scan := scan_at(self.scans, span[-1])) else graph.stream
            context = replace(graph.nodes["align"].stage.context, read_voltages=read)
            refiner: Any = graph.deployment.registry.find(Stage, "refine", "dump")
            refiner.dump(self._progress.folder / folder, span, stream, context)
            channel.send({"masked_share": round(1 - kept[0] / len(span), 6)})
        except Exception as error:
            channel.send({"why": str(error)})
