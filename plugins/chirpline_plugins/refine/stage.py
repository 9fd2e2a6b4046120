"""The stage behind `--refine`."""

import logging
from collections.abc import Iterator, Mapping
from dataclasses import replace
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar

from pydantic import Field

import chirpline
from chirpline import Candidate, CandidateStream, Context, Findings, InputError, Stage, VoltageStream
from chirpline_plugins.sinks.disk_budget import DiskBudget
from chirpline_plugins.sinks.rate_limit import RateLimit

if TYPE_CHECKING:
    from chirpline_plugins.refine.follow_up import FollowUp

_QUANTITIES = (
    "status", "snr", "time_s", "mjd", "dm", "width_s", "az_deg", "el_deg", "ra_deg", "dec_deg",
    "time_error_s", "dm_error", "width_error_s",
    "az_error_deg", "el_error_deg", "ra_error_deg", "dec_error_deg",
)  # fmt: skip
_RECORDED_PER_S, _LIVE_PER_S = 2.0, 0.1
_LEAST_SNR_SHARE = 0.5
_MEMORY_BYTES = 600 << 20


class RefineOptions(chirpline.Options):
    """The `[refine]` table."""

    max_per_s: float | None = Field(None, gt=0, le=1e6)
    """Rate limit for each method, per second of data and averaged over 20 s. By default 2, or 0.1 live."""
    min_snr: float = Field(6.5, ge=5)
    """The significance, in Gaussian sigmas, that the fitted pulse needs in order to be confirmed."""
    write_voltages: bool = False
    """Write the voltages around each confirmed pulse as DADA, with a deployment that reads them."""
    write_filterbank: bool = False
    """Write each confirmed pulse's beam as a filterbank file, with the CSV that `your`'s candmaker takes."""
    max_gb: float = Field(200.0, gt=0)
    """The disk budget: neither is written while `voltages/` and `filterbanks/` together hold this much."""


class Refine(Stage):
    """Fits each candidate in a coherently dedispersed beam, and adds the `refined_` columns."""

    name = "refine"
    Options = RefineOptions
    options: RefineOptions
    accepts = CandidateStream
    columns: ClassVar[tuple[str, ...]] = tuple(f"refined_{quantity}" for quantity in _QUANTITIES)

    def describe(self, stream: CandidateStream) -> CandidateStream:
        if stream.array is None or stream.of_visibilities:
            kind = "visibilities" if stream.of_visibilities else "spectra"
            raise InputError(f"Refining needs voltages, and this source has {kind}. Leave out --refine.")
        self._stream = stream.becomes(VoltageStream)
        self._rate_limit = RateLimit(
            self.options.max_per_s or (_RECORDED_PER_S if stream.samples else _LIVE_PER_S)
        )
        self._folders = [(self.context.out_dir or Path()) / name for name in ("voltages", "filterbanks")]
        self._budget = DiskBudget(self._folders, self.options.max_gb, "refine.max_gb")
        self.memory_bytes = _MEMORY_BYTES
        return stream

    def status(self) -> Mapping[str, Any]:
        return self._budget.status()

    def process(self, block: Findings) -> Iterator[Findings]:
        # Empty findings come early, so scipy loads while the search is still at work.
        import_module("chirpline_plugins.refine.follow_up")
        pulses = [candidate for candidate in block.candidates if candidate.rejected is None]
        # The brightest go first, while a live run still holds their voltages.
        done = {id(candidate): self._refined(candidate) for candidate in self._rate_limit.grant(pulses)}
        for candidate in pulses:
            if id(candidate) not in done:
                done[id(candidate)] = self._skipped(candidate, "candidates come faster than refine.max_per_s")
        yield Findings(tuple(done.get(id(each), each) for each in block.candidates), block.until_s)

    @staticmethod
    def dump(folder: Path, span: range, stream: VoltageStream, context: Context) -> None:
        """Write a span of voltages as for a confirmed pulse. `chirpline control dump` calls this."""
        from chirpline_plugins.refine.dumps import write_span

        write_span(folder, span, stream, context)

    def _refined(self, candidate: Candidate) -> Candidate:
        from chirpline_plugins.refine.follow_up import FollowUp
        from chirpline_plugins.refine.voltages import UnmeasurableError

        if self.context.read_voltages is None:
            return self._skipped(candidate, "the run keeps no voltages")
        if candidate.offset is None:
            return self._skipped(candidate, "its method gives no position")
        try:
            stream = self.context.stream_at(self._stream, candidate.time_s)
            follow_up = FollowUp(candidate, stream, self.context)
            follow_up.measure()
        except UnmeasurableError as reason:
            return self._skipped(candidate, str(reason))
        values: dict[str, float | str] = {"snr": follow_up.fit.track.snr}
        if doubt := self._doubt(candidate, follow_up):
            values["status"] = f"not confirmed: {doubt}"
        else:
            values |= follow_up.values()
            values["status"] = "confirmed"
            self._write(candidate, follow_up)
        self.counters["not_confirmed" if doubt else "confirmed"] += 1
        self.operations += follow_up.operations
        return _with(replace(candidate, cutouts={**candidate.cutouts, **follow_up.cutouts()}), values)

    def _doubt(self, candidate: Candidate, follow_up: "FollowUp") -> str | None:
        if not follow_up.fit.significance >= self.options.min_snr:
            return "too faint in the beam"
        if follow_up.fit.track.snr < _LEAST_SNR_SHARE * candidate.snr:
            return "much fainter in the beam than in the search"
        if not follow_up.fit.is_settled:
            return "the fit did not settle"
        return "the fit left the method's error region" if follow_up.strayed() else None

    def _write(self, candidate: Candidate, follow_up: "FollowUp") -> None:
        if self.context.out_dir is None or not (self.options.write_voltages or self.options.write_filterbank):
            return
        if not self._budget.has_room():
            self.counters["dumps_over_budget"] += 1
            return
        from chirpline_plugins.refine import dumps
        from chirpline_plugins.refine.voltages import UnmeasurableError

        try:
            if self.options.write_voltages:
                dumps.write_voltages(candidate, follow_up, self.context)
            if self.options.write_filterbank:
                dumps.write_filterbank(candidate, follow_up, self.context)
        except UnmeasurableError as reason:
            self.counters["not_written"] += 1
            logging.getLogger("chirpline").warning("%s was not written out: %s.", candidate.name, reason)
        self._budget.add(self._folders[0] / candidate.name, self._folders[1] / f"{candidate.name}.fil")

    def _skipped(self, candidate: Candidate, reason: str) -> Candidate:
        self.counters["skipped"] += 1
        return _with(candidate, {"status": f"skipped: {reason}"})


def _with(candidate: Candidate, values: dict[str, float | str]) -> Candidate:
    columns = {f"refined_{quantity}": values.get(quantity) for quantity in _QUANTITIES}
    return replace(candidate, columns={**candidate.columns, **columns})
