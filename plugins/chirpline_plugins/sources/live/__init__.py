"""Voltages from the network. Each protocol turns packets into `Packet`s; one assembler does the rest."""
