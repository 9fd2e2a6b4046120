"""Compiled inner loops, one module a job. They know arrays, not streams or stages."""
