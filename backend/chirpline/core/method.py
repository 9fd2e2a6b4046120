"""A search method: two stages, with the measured link between them."""

from dataclasses import dataclass
from typing import Any, ClassVar

from chirpline.core import options as tables
from chirpline.core.stage import Stage


@dataclass(frozen=True)
class Figures:
    """The three figures that methods are compared by, per second of sky."""

    pre_ops_per_s: float
    link_bytes_per_s: float
    post_ops_per_s: float


class Method:
    """Names the stage before the link and the one after. Both get the method's `Options`."""

    name: ClassVar[str] = ""
    Options: ClassVar[type[tables.Options]] = tables.Options
    integrate: ClassVar[type[Stage]]
    """From conditioned voltages to blocks at a lower rate."""
    search: ClassVar[type[Stage]]
    """From those blocks to `Findings`."""

    @classmethod
    def snr_share(cls, search: Any, dm: float, width_s: float) -> float | None:
        """Expected S/N as a share of a perfect tied-array search's, given the described search stage."""
        return None
