"""The search that dedisperses every pixel, which `fourier-tree`, `direct-tree` and `tree` share."""
