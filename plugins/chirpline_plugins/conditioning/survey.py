"""The released entry point of the bandpass stage."""

from chirpline_plugins.conditioning.bandpass import chirpline_plugins as chirpline_plugins
