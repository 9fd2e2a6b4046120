"""The checks of a live source, which can be read only once and only while something sends to it."""

import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

from chirpline.config.deployment import Deployment
from chirpline.core.block import Block
from chirpline.core.errors import InputError
from chirpline.testing import spans
from chirpline.testing.outputs import check_outputs, difference, require
from chirpline.testing.source_checks import check_description

_BLOCKS = 3
_PATIENCE_S = 30.0


def check_live_source(deployment: Deployment, send: Callable[[], object], expected: Block) -> None:
    """Check that a live source gives `expected`, in blocks that a run can use, and ends when asked to.

    `send` is called in another thread once the source has first yielded, and must send those samples.
    """
    block_samples = expected.samples // _BLOCKS | 1  # odd, so that packets straddle the blocks
    with closing(deployment.open_source()) as source, ThreadPoolExecutor(1) as pool:
        if not source.live:
            raise InputError("check_live_source needs a live source. For a recording, use check_deployment.")
        stream = source.describe()
        require(stream.samples is None, "description", "a live stream has no length, so give samples=None")
        with closing(deployment.open_source()) as other:
            check_description(stream, other.describe())
        given = source.blocks(stream, block_samples)
        items = [next(given, None)]
        sending = pool.submit(send)
        last_start = (expected.end_sample - 1) // block_samples * block_samples
        for item in _for_a_while(given):
            items.append(item)
            if sending.done() and (
                sending.exception() or any(b and b.end_sample >= last_start for b in items)
            ):
                break
        sending.result()
        source.finish()
        items += _for_a_while(given)
        require(next(given, False) is False, "ending", "its `blocks` went on after `finish` was called")
    blocks = [block for block in items if block is not None]
    require(blocks, "description", f"it gave no block; its counters are {dict(+source.counters)}")
    check_outputs(blocks, stream)
    for block in blocks:
        is_whole = block.samples == block_samples or (block is blocks[-1] and block.samples < block_samples)
        require(
            is_whole and block.first_sample % block_samples == 0,
            "block sizes",
            f"asked for {block_samples} a block, it gave samples {block.first_sample} to {block.end_sample}",
        )
    fault = difference([spans.joined(blocks)], [expected], stream, stream.time_s(expected.first_sample))
    require(not fault, "samples", f"against what was sent, {fault}")


def _for_a_while(items: Iterator[Block | None]) -> Iterator[Block | None]:
    deadline = time.monotonic() + _PATIENCE_S
    for item in items:
        yield item
        if time.monotonic() > deadline:
            return
