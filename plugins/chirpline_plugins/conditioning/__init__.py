"""Stages that prepare voltages for every method."""
