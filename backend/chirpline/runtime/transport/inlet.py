"""The receiving end of a worker: a lane for each rank that sends to it."""

from collections import deque
from dataclasses import dataclass, field

from chirpline.runtime.transport.sockets import Transport
from chirpline.runtime.transport.wire import Envelope, Item

Message = tuple[Envelope, Item | None]


@dataclass
class _Lane:
    sender: int = 0
    received: int = 0
    finished: int = 0
    acknowledged: int = 0
    ending: str = ""
    queue: deque[Message] = field(default_factory=deque)


class Inlet:
    """If `ordered`, it gives blocks in order of time; otherwise the oldest message of any lane."""

    def __init__(self, transport: Transport, ranks: list[str], ordered: bool) -> None:
        self._transport, self._ordered = transport, ordered
        self._lanes = {rank: _Lane() for rank in ranks}
        self._last_order = -1

    @property
    def ending(self) -> str:
        """Empty until all is taken; then end, or cut if any lane stopped short of the stream's end."""
        if any(lane.queue or self._is_open(rank) for rank, lane in self._lanes.items()):
            return ""
        return "end" if all(lane.ending == "end" for lane in self._lanes.values()) else "cut"

    def accept(self, envelope: Envelope, item: Item | None) -> None:
        lane = self._lanes[envelope.rank]
        if envelope.sender < lane.sender:
            return
        if envelope.sender > lane.sender:
            lane.sender, lane.received, lane.finished, lane.acknowledged = envelope.sender, 0, 0, 0
        if envelope.number != lane.received:
            raise ConnectionError(f"a message from {envelope.rank} was lost on the way")
        if envelope.kind == "data":
            lane.received += 1
            lane.queue.append((envelope, item))
        else:
            lane.ending = lane.ending or envelope.kind

    def take(self) -> Message | None:
        while lanes := [lane for lane in self._lanes.values() if lane.queue]:
            if not self._ordered:
                return min(lanes, key=lambda lane: lane.queue[0][0].born_s).queue.popleft()
            queue = min(lanes, key=lambda lane: lane.queue[0][0].order).queue
            envelope = queue[0][0]
            if envelope.order <= self._last_order:  # overtaken while its sender was being replaced
                queue.popleft()
                self.finish(envelope)
                continue
            may_be_early = any(not lane.queue and self._is_open(rank) for rank, lane in self._lanes.items())
            if envelope.previous != self._last_order and may_be_early:
                break
            self._last_order = envelope.order
            return queue.popleft()
        return None

    def finish(self, envelope: Envelope) -> None:
        """A message has been dealt with, which earns its sender credit."""
        lane = self._lanes[envelope.rank]
        lane.finished += envelope.sender == lane.sender

    def acknowledge(self) -> None:
        for rank, lane in self._lanes.items():
            peer = self._transport.peers.get(rank)
            if peer and peer["id"] == lane.sender and peer["endpoints"]:
                freed = self._transport.take_freed(lane.sender)
                if freed or lane.finished > lane.acknowledged:
                    self._transport.send(rank, "ack", number=lane.finished, freed=freed)
                    lane.acknowledged = lane.finished

    def _is_open(self, rank: str) -> bool:
        return not self._lanes[rank].ending and rank in self._transport.peers
