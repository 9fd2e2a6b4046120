"""The sending end of an edge. A message goes out only against credit, which acknowledgements return."""

from collections import Counter, deque
from collections.abc import Callable, Iterator
from typing import Any

from chirpline.core.block import Block
from chirpline.core.candidate import Findings
from chirpline.runtime.transport import wire
from chirpline.runtime.transport.sockets import Transport
from chirpline.runtime.transport.wire import Envelope, Item

_MOST_WAITING_CANDIDATES = 2000


class Link:
    """The way to one rank, whichever worker holds it."""

    def __init__(self, transport: Transport, rank: str, credit: int) -> None:
        self._transport, self.rank, self._credit = transport, rank, credit
        self._receiver = self._sent = 0
        self._ending, self._has_ended = "", False
        self._unanswered: deque[tuple[Findings | None, dict[str, Any]]] = deque()
        self._waiting: deque[tuple[Findings, dict[str, Any]]] = deque()

    @property
    def is_vacant(self) -> bool:
        """The stage has been given up."""
        return self.rank not in self._transport.peers

    @property
    def is_ready(self) -> bool:
        return not self.is_vacant and bool(self._transport.peers[self.rank]["endpoints"])

    @property
    def has_room(self) -> bool:
        return self.is_ready and len(self._unanswered) < self._credit

    @property
    def depth(self) -> int:
        return len(self._unanswered)

    @property
    def waiting_candidates(self) -> int:
        return sum(len(findings.candidates) for findings, _ in self._waiting)

    def send(self, item: Item | None, addressing: dict[str, Any]) -> None:
        self._transport.send(self.rank, "data", item, number=self._sent, **addressing)
        self._sent += 1
        self._unanswered.append((item if isinstance(item, Findings) else None, addressing))

    def queue(self, findings: Findings, addressing: dict[str, Any]) -> None:
        """Send findings when there is room. They stand in for any empty ones that still wait."""
        self._waiting = deque(
            (earlier, its)
            for earlier, its in self._waiting
            if earlier.candidates or its["method"] != addressing["method"]
        )
        self._waiting.append((findings, addressing))
        self.advance()

    def end(self, kind: str) -> None:
        self._ending = kind
        self.advance()

    def acknowledge(self, ack: Envelope) -> None:
        while ack.sender == self._receiver and self._sent - len(self._unanswered) < ack.number:
            self._unanswered.popleft()

    def advance(self) -> None:
        """Send what can be sent. A replacement gets the findings that its forerunner did not finish."""
        if self.is_vacant:
            self._unanswered.clear()
            self._waiting.clear()
            return
        if (receiver := self._transport.peers[self.rank]["id"]) != self._receiver:
            self._waiting.extendleft((item, its) for item, its in reversed(self._unanswered) if item)
            self._unanswered.clear()
            self._receiver, self._sent, self._has_ended = receiver, 0, False
        while self._waiting and self.has_room:
            self.send(*self._waiting.popleft())
        if self._ending and self.is_ready and not self._waiting and not self._has_ended:
            self._transport.send(self.rank, self._ending, number=self._sent)
            self._has_ended = True


class Outlet:
    """Links to the workers of one unit. If it `deals`, one of them gets each block; otherwise all do."""

    def __init__(self, links: list[Link], deals: bool, may_drop: bool, wait: Callable[[], None]) -> None:
        self.links, self._deals, self._may_drop, self._wait = links, deals, may_drop, wait
        self.totals: Counter[str] = Counter()
        """`bytes_sent` counts an item once, and `bytes_copied` once for each worker that it goes to."""
        self.needs: Callable[[Link, Block], bool] = lambda link, block: True
        """A worker that does not need a block gets an empty message, which keeps its place in the order."""
        self._previous = -1
        self._is_dropping = False

    @property
    def depth(self) -> int:
        return max(link.depth for link in self.links)

    def send_block(self, block: Block | None, born_s: float, turn: Envelope | None = None) -> str:
        """Send a block, or say why it was dropped. A time slice keeps the `turn` that it came with."""
        if self._may_drop and (cause := self._cause_to_drop()):
            self.totals["drops"] += 1
            return cause
        while not (links := self._with_room()):
            if self.links[0].is_vacant:
                return ""
            self._wait()
        if turn is not None:
            order, previous = turn.order, turn.previous
        else:
            assert block is not None
            order, previous, self._previous = block.first_sample, self._previous, block.first_sample
        takers = [link for link in links if block and self.needs(link, block)]
        for link in links:
            link.send(
                block if link in takers else None, {"order": order, "previous": previous, "born_s": born_s}
            )
        self._count(block, copies=len(takers))
        return ""

    def send_findings(self, findings: Findings, born_s: float, method: str) -> str:
        (link,) = self.links
        cause = ""
        for piece in _pieces(findings):
            while not self._may_drop and link.waiting_candidates > _MOST_WAITING_CANDIDATES:
                self._wait()
            if piece.candidates and link.waiting_candidates > _MOST_WAITING_CANDIDATES:
                self.totals["drops"] += 1
                cause = "overload"
            else:
                link.queue(piece, {"born_s": born_s, "method": method})
                self._count(piece)
        return cause

    def _with_room(self) -> list[Link]:
        links = [link for link in self.links if link.has_room]
        if not self._deals:
            return links if len(links) == len(self.links) else []
        self.links.append(self.links.pop(0))  # so that equals take turns
        return sorted(links, key=lambda link: link.depth)[:1]

    def _cause_to_drop(self) -> str:
        """A pulse needs its whole sweep, so once a queue is full it is left to run dry."""
        if self.links[0].is_vacant:
            return ""
        if not any(link.is_ready for link in self.links):
            return "worker lost"
        if self._is_dropping:
            self._is_dropping = min(link.depth for link in self.links if link.is_ready) > 1
        self._is_dropping |= not (any if self._deals else all)(link.has_room for link in self.links)
        return "overload" if self._is_dropping else ""

    def _count(self, item: Item | None, copies: int = 1) -> None:
        if item is not None:
            size = sum(array.nbytes for array in wire.arrays_of(item))
            self.totals.update(blocks=1, bytes_sent=size, bytes_copied=copies * size)


def _pieces(findings: Findings) -> Iterator[Findings]:
    """Findings that each fit a message, and each have a true watermark."""
    candidates = findings.candidates
    if len(candidates) > wire.MAX_CANDIDATES:
        candidates = tuple(sorted(candidates, key=lambda candidate: candidate.time_s))
    while len(candidates) > wire.MAX_CANDIDATES:
        piece, candidates = candidates[: wire.MAX_CANDIDATES], candidates[wire.MAX_CANDIDATES :]
        yield Findings(piece, min(findings.until_s, candidates[0].time_s))
    yield Findings(candidates, findings.until_s)
