"""What the scheduler does: it keeps the worker pool, recovers from faults, and records progress."""
