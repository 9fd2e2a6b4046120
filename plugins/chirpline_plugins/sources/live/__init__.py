"""Sources that receive voltages from the network, and what a packet format of your own builds on."""

from chirpline_plugins.sources.live.base import LiveOptions, PacketSource
from chirpline_plugins.sources.live.packets import Packets

__all__ = ["LiveOptions", "PacketSource", "Packets"]
