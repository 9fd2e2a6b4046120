"""What a run measures about itself, and the files that it keeps that in."""
