"""The checks that vary a stage's input and compare what comes out."""

import math
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from chirpline.core.candidate import Findings
from chirpline.core.stage import Sink
from chirpline.core.stream import CandidateStream
from chirpline.testing import spans
from chirpline.testing.outputs import listed, require
from chirpline.testing.subject import Subject

_MOST_BLOCKS = 400


def checks_for(subject: Subject) -> list[Callable[[Subject], None]]:
    stage = subject.node.stage
    if isinstance(stage, Sink):
        return [_sink]
    scaling = {"time": [_no_state], "share": [_workers]}.get(stage.scaling, [])
    masks = [] if subject.takes_findings else [_masks, _gap]
    return [_flush, *scaling, _block_sizes, _replay, *masks]


def _flush(subject: Subject) -> None:
    given, output = subject.expected, subject.node.output
    if subject.takes_findings:
        end_s = min(subject.inputs[-1].until_s, output.duration_s or 0)
    else:
        end_s = subject.inputs[-1].end_sample / subject.node.input.sample_rate_hz
    if isinstance(output, CandidateStream):
        until_s = max((findings.until_s for findings in given), default=-math.inf)
        require(
            until_s >= end_s,
            "flush",
            f"its findings end at {until_s:.6g} s and its input at {end_s:.6g} s; `flush` must search the "
            "rest and end with Findings(..., math.inf)",
        )
        return
    wanted = round(end_s * output.sample_rate_hz)
    end = given[-1].end_sample if given else 0
    require(
        end >= wanted - 1, "flush", f"its output ends at sample {end}, not {wanted}; `flush` gives the rest"
    )
    require(end <= wanted + 1, "description", f"it gave {end} samples, but its described rate makes {wanted}")


def _no_state(subject: Subject) -> None:
    advice = 'a stage with scaling = "time" gives one block for each, and keeps nothing'
    alone = [subject.run([block]) for block in subject.inputs]
    require(all(len(outputs) == 1 for outputs in alone), "state", advice)
    subject.require_same(
        [outputs[0] for outputs in alone], "state", f"{advice}; with a worker for each block"
    )


def _workers(subject: Subject) -> None:
    require(isinstance(subject.node.output, CandidateStream), "workers", 'scaling = "share" is for searches')
    shares = [item for i in range(3) for item in subject.run(subject.inputs, worker=i, workers=3)]
    subject.require_same(shares, "workers", "shared among three workers")


def _block_sizes(subject: Subject) -> None:
    for when, inputs in _cuts(subject).items():
        subject.require_same(subject.run(inputs), "block sizes", f"with its input {when}")


def _cuts(subject: Subject) -> dict[str, list[Any]]:
    if subject.takes_findings:
        found = spans.candidates_of(subject.inputs)
        return {"all at once": [Findings(tuple(found), math.inf)], "one by one": spans.one_by_one(found)}
    whole = subject.whole
    least = max(1, whole.samples // subject.granule // _MOST_BLOCKS) * subject.granule
    return {
        "in one block": subject.fed(whole, [whole.samples]),
        "in short, uneven blocks": subject.fed(whole, [least, 3 * least, least, 2 * least]),
    }


def _replay(subject: Subject) -> None:
    history_s, stream = subject.node.stage.history_s, subject.node.input
    # The sharpest test of a search starts just early enough for its last candidate.
    if isinstance(subject.node.output, CandidateStream):
        last_s = max((each.time_s for each in spans.candidates_of(subject.expected)), default=-math.inf)
    else:
        last_s = stream.time_s(subject.inputs[-1].first_sample)
    start_s = last_s - history_s - 1e-6
    inputs: list[Any]
    if subject.takes_findings:
        inputs = spans.one_by_one([c for c in spans.candidates_of(subject.inputs) if c.time_s >= start_s])
    else:
        starts = [
            block.first_sample for block in subject.inputs if stream.time_s(block.first_sample) <= start_s
        ]
        inputs = [block for block in subject.inputs if starts[1:] and block.first_sample >= starts[-1]]
        start_s = stream.time_s(inputs[0].first_sample) if inputs else -math.inf
    if start_s == -math.inf:
        warnings.warn(
            f"{subject.node.name}: replay was not checked. It needs output, such as a candidate, from well "
            f"after history_s = {history_s:.3g} s.",
            stacklevel=1,
        )
        return
    when = f"started at {start_s:.6g} s and given history_s = {history_s:.3g} s to settle"
    subject.require_same(subject.run(inputs), "replay", when, start_s + history_s)


def _masks(subject: Subject) -> None:
    whole, step = subject.whole, subject.block_samples
    # Not on the borders of blocks, as a lost packet is not.
    start, end = (whole.first_sample + round(whole.samples * share) for share in (0.37, 0.71))
    rate_hz = (subject.before[0] if subject.before else subject.node).input.sample_rate_hz
    given = subject.run(subject.fed(spans.masked(whole, start, end), [step]))
    _require_nothing_from(subject, given, start / rate_hz, end / rate_hz, "masks", "masked")
    given = subject.run(subject.fed(spans.masked(whole, whole.first_sample, whole.end_sample), [step]))
    found = spans.candidates_of(given)
    require(not found, "masks", f"with all of its input masked, it found {listed(found)}")


def _gap(subject: Subject) -> None:
    inputs, stream = subject.inputs, subject.node.input
    if len(inputs) < 3:
        return
    first = len(inputs) // 3
    resumed = first + max(1, len(inputs) // 8)
    start, end = inputs[first].first_sample, inputs[resumed].first_sample
    given = subject.run(inputs[:first] + inputs[resumed:])
    _require_nothing_from(
        subject, given, start / stream.sample_rate_hz, end / stream.sample_rate_hz, "gaps", "lost"
    )
    settled_s = stream.time_s(end) + subject.node.stage.history_s
    subject.require_same(given, "gaps", "long after a jump in first_sample", settled_s)


def _require_nothing_from(
    subject: Subject, given: Sequence[Any], start_s: float, end_s: float, check: str, how: str
) -> None:
    when = f"with its input {how} from {start_s:.4g} to {end_s:.4g} s"
    output = subject.node.output
    if isinstance(output, CandidateStream):
        found, usual = (
            [each for each in spans.candidates_of(run) if each.rejected is None]
            for run in (given, subject.expected)
        )
        require(
            len(found) <= len(usual), check, f"{when}, it found {listed(found)} instead of {listed(usual)}"
        )
    elif given:
        # A stage may move or smooth its data a little, so only the middle third must be empty.
        low, high = (
            (start_s + share * (end_s - start_s)) * output.sample_rate_hz for share in (1 / 3, 2 / 3)
        )
        middle = spans.part(spans.joined(given), math.ceil(low), math.floor(high))
        is_masked = middle.samples == 0 or not middle.valid.any()
        require(is_masked, check, f"{when}, it gave valid output there; pass on `valid` and `first_sample`")


def _sink(subject: Subject) -> None:
    folder = subject.new_folder()
    subject.run(subject.inputs, out_dir=folder)
    written = _files(folder)
    subject.run(subject.inputs, out_dir=folder)
    changed = sorted({name for name, _ in written.items() ^ _files(folder).items()})
    require(
        not changed, "repeats", f"given the same candidates again, as after a fault, it changed {changed}"
    )
    for when, inputs in _cuts(subject).items():
        subject.run(inputs, out_dir=(other := subject.new_folder()))
        # Contents may hold the time of writing.
        sizes, usual = ({name: len(data) for name, data in f.items()} for f in (_files(other), written))
        require(sizes == usual, "block sizes", f"with its input {when}, it wrote {sizes} instead of {usual}")


def _files(folder: Path) -> dict[str, bytes]:
    return {str(path.relative_to(folder)): path.read_bytes() for path in folder.rglob("*") if path.is_file()}
