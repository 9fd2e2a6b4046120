"""Who is in which seat."""

import itertools
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field

from chirpline.runtime.hosts.local import Hosts
from chirpline.runtime.layout import Layout, Unit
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
    host: str | None = None
    """None while it waits for one."""
    hostname: str = ""
    pid: int = 0
    endpoints: dict[str, str] = field(default_factory=dict)
    report: Note = field(default_factory=dict)
    seen: Note = field(default_factory=dict)
    fault: Note = field(default_factory=dict)

    @property
    def seat(self) -> str:
        return self.unit.seats[self.index]

    @property
    def is_done(self) -> bool:
        return bool(self.report.get("done"))


class Crew:
    def __init__(self, layout: Layout, hosts: Hosts, retire: Callable[[Member], None]) -> None:
        self._hosts, self._retire = hosts, retire
        self._ids = itertools.count(1)
        members = (Member(next(self._ids), u, i) for u in layout.units.values() for i in range(u.workers))
        self.seats = {member.seat: member for member in members}
        self._told: Note = {}

    def find(self, worker: int) -> Member | None:
        return next((member for member in self.seats.values() if member.id == worker), None)

    def of(self, unit: Unit) -> list[Member]:
        return [self.seats[seat] for seat in unit.seats if seat in self.seats]

    def dismiss(self, seats: Iterable[str]) -> list[Member]:
        """Leave seats empty, which ends the streams that they sent."""
        members = [self.seats.pop(seat) for seat in list(seats) if seat in self.seats]
        for member in members:
            self._retire(member)
            if member.host is not None:
                self._hosts.send(member.host, {"do": "kill", "id": member.id})
        return members

    def replace(self, seats: Iterable[str]) -> None:
        for old in self.dismiss(seats):
            self.seats[old.seat] = Member(next(self._ids), old.unit, old.index, is_replacement=True)

    def start_waiting(self, job_for: Callable[[Member], Job]) -> list[Member]:
        """Start those that have no process yet, and return any for which there is no host."""
        waiting = [member for member in self.seats.values() if member.host is None]
        for member in waiting:
            taken = {seat: other.host for seat, other in self.seats.items() if other.host}
            member.host = self._hosts.place(member.unit, member.index, taken)
            if member.host is not None:
                self._hosts.send(member.host, {"do": "start", "job": job_for(member)})
        return [member for member in waiting if member.host is None]

    def tell(self, draining: bool) -> None:
        """Let every worker know of any change."""
        peers = {
            seat: Peer(id=m.id, host=m.host or "", endpoints=m.endpoints) for seat, m in self.seats.items()
        }
        if (order := {"do": "tell", "peers": peers, "draining": draining}) != self._told:
            self._told = order
            for host in {member.host for member in self.seats.values() if member.host}:
                self._hosts.send(host, order)
