"""The worker pool: which worker holds each rank, and where it runs."""

import itertools
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field

from chirpline.pipeline.scans import Scan
from chirpline.runtime.hosts.local import Hosts
from chirpline.runtime.layout import Layout, Position, Unit
from chirpline.runtime.transport.channel import Note
from chirpline.runtime.transport.sockets import Peer
from chirpline.runtime.workers.worker import Job


@dataclass
class Member:
    """One worker, as the scheduler knows it."""

    id: int
    unit: Unit
    index: int
    is_replacement: bool = False
    due_s: float = 0.0
    """It is not started before this reading of the monotonic clock."""
    host: str | None = None
    """None while it waits for one."""
    hostname: str = ""
    pid: int = 0
    endpoints: dict[str, str] = field(default_factory=dict)
    report: Note = field(default_factory=dict)
    seen: Note = field(default_factory=dict)
    fault: Note = field(default_factory=dict)
    answer: tuple[int, int] = (0, 0)
    """A source's latest answer to steering: the question's number, and a sample that it has not passed."""

    @property
    def rank(self) -> str:
        return self.unit.ranks[self.index]

    @property
    def position(self) -> Position:
        return self.unit.position(self.index)

    @property
    def is_done(self) -> bool:
        return bool(self.report.get("done"))


class WorkerPool:
    def __init__(self, layout: Layout, hosts: Hosts, retire: Callable[[Member], None]) -> None:
        self._hosts, self._retire = hosts, retire
        self._ids = itertools.count(1)
        members = (Member(next(self._ids), u, i) for u in layout.units.values() for i in range(len(u.ranks)))
        self.ranks = {member.rank: member for member in members}
        self._told: Note = {}

    def find(self, worker: int) -> Member | None:
        return next((member for member in self.ranks.values() if member.id == worker), None)

    def of(self, unit: Unit) -> list[Member]:
        return [self.ranks[rank] for rank in unit.ranks if rank in self.ranks]

    def dismiss(self, ranks: Iterable[str]) -> list[Member]:
        """Leave ranks vacant, which ends the streams that they sent."""
        members = [self.ranks.pop(rank) for rank in list(ranks) if rank in self.ranks]
        for member in members:
            self._retire(member)
            if member.host is not None:
                self._hosts.send(member.host, {"do": "kill", "id": member.id})
        return members

    def replace(self, ranks: Iterable[str], pause_s: float = 0.0) -> None:
        due_s = time.monotonic() + pause_s
        for old in self.dismiss(ranks):
            self.ranks[old.rank] = Member(
                next(self._ids), old.unit, old.index, is_replacement=True, due_s=due_s
            )

    def start_waiting(self, job_for: Callable[[Member], Job]) -> list[Member]:
        """Start those that have no process yet, and return any for which there is no host."""
        waiting = [m for m in self.ranks.values() if m.host is None and m.due_s <= time.monotonic()]
        for member in waiting:
            taken = {rank: other.host for rank, other in self.ranks.items() if other.host}
            member.host = self._hosts.place(member.unit, member.index, taken)
            if member.host is not None:
                self._hosts.send(member.host, {"do": "start", "job": job_for(member)})
        return [member for member in waiting if member.host is None]

    def tell(self, draining: bool, scans: list[Scan], question: int) -> None:
        """Let every worker know of any change."""
        peers = {
            rank: Peer(id=m.id, host=m.host or "", endpoints=m.endpoints) for rank, m in self.ranks.items()
        }
        order = {"do": "tell", "peers": peers, "draining": draining, "scans": scans, "question": question}
        if order != self._told:
            self._told = order
            for host in {member.host for member in self.ranks.values() if member.host}:
                self._hosts.send(host, order)
