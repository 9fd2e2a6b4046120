"""The receiving end of a search whose link comes from several band shards."""

import math
import time
from collections.abc import Callable

from chirpline.core.block import Block
from chirpline.runtime.transport.inlet import Inlet, Message
from chirpline.runtime.transport.sockets import Transport
from chirpline.runtime.transport.wire import Envelope, Item


class BandInlet:
    """An `Inlet` for each shard's ranks. It gives one block for each time, which `join` makes of theirs.

    A shard that keeps the others waiting for `patience_s` is left out until it is heard from again.
    """

    def __init__(
        self,
        transport: Transport,
        shards: list[list[str]],
        join: Callable[[dict[int, Block]], Block],
        patience_s: float,
    ) -> None:
        self._inlets = [Inlet(transport, ranks, ordered=True) for ranks in shards]
        self._inlet_of = {r: inlet for ranks, inlet in zip(shards, self._inlets, strict=True) for r in ranks}
        self._join, self._patience_s = join, patience_s
        self._is_live = patience_s < math.inf
        self._heads: dict[int, Message] = {}
        self._silent: set[int] = set()
        self._last_order, self._deadline_s = -1, math.inf

    @property
    def ending(self) -> str:
        endings = {inlet.ending for inlet in self._inlets}
        if self._heads or "" in endings:
            return ""
        return "end" if ("end" in endings if self._is_live else endings == {"end"}) else "cut"

    def accept(self, envelope: Envelope, item: Item | None) -> None:
        self._inlet_of[envelope.rank].accept(envelope, item)

    def take(self) -> Message | None:
        self._fill_heads()
        if not self._heads:
            return None
        absent = {shard for shard in range(len(self._inlets)) if shard not in self._heads}
        if any(not self._inlets[shard].ending for shard in absent - self._silent):
            self._deadline_s = min(self._deadline_s, time.monotonic() + self._patience_s)
            if time.monotonic() < self._deadline_s:
                return None
            self._silent |= absent
        self._last_order, self._deadline_s = min(head[0].order for head in self._heads.values()), math.inf
        due = sorted(shard for shard, head in self._heads.items() if head[0].order == self._last_order)
        messages = {shard: self._heads.pop(shard) for shard in due}
        for shard in due[1:]:
            self.finish(messages[shard][0])
        # A recording's shards stop at different places when it is interrupted. What follows is replayed.
        is_cut = not self._is_live and any(self._inlets[s].ending == "cut" for s in absent)
        blocks = {shard: item for shard, (_, item) in messages.items() if isinstance(item, Block)}
        return messages[due[0]][0], self._join(blocks) if blocks and not is_cut else None

    def finish(self, envelope: Envelope) -> None:
        self._inlet_of[envelope.rank].finish(envelope)

    def acknowledge(self) -> None:
        for inlet in self._inlets:
            inlet.acknowledge()

    def _fill_heads(self) -> None:
        for shard, inlet in enumerate(self._inlets):
            while shard not in self._heads and (message := inlet.take()):
                self._silent.discard(shard)
                if message[0].order > self._last_order:
                    self._heads[shard] = message
                else:
                    inlet.finish(message[0])
