"""The entry point of `chirpolator-subband`, which is the Chirpolator's algorithm and lives with it."""

from chirpline_plugins.methods.chirpolator.subband import chirpline_plugins as chirpline_plugins
