"""The `[runtime]` table."""

from typing import Any, Literal

from pydantic import Field, model_validator

from chirpline.core.options import Options


class RuntimeOptions(Options):
    """The `[runtime]` table: how the work is spread. None of it changes the candidates."""

    block_samples: int | None = Field(None, ge=1)
    """How many samples to read at a time, rounded to suit the stages. By default about 8 MiB of data."""
    workers: int | None = Field(None, ge=1, le=256)
    """Cores for each stage that can use several, over all shards. By default it follows cores and memory."""
    band_shards: int = Field(1, ge=1, le=256)
    """Into how many parts the band is divided, each read, conditioned and integrated on its own."""
    time_shards: int = Field(1, ge=1, le=256)
    """Into how many parts a recording's time is divided, each read and searched on its own."""
    search_hosts: int | None = Field(None, ge=1, le=256)
    """How many copies of an imaging search take stretches of time. By default one for each Dask worker."""
    threads: int = Field(1, ge=1, le=256)
    """Threads that each process may give to BLAS, OpenMP and numba."""
    transport: Literal["ring", "ipc", "tcp"] = "ring"
    """How blocks move within a host: shared memory, Unix sockets or TCP. Between hosts it is always TCP."""
    monitor: str | None = None
    """HOST:PORT at which to serve the live page, /metrics and /healthz."""
    buffer_s: float = Field(4.0, gt=0, le=3600)
    """In a live run, how much data may wait for a stage before blocks are dropped, if memory allows."""
    voltage_buffer_s: float = Field(20.0, gt=0, le=3600)
    """In a live run, how long the voltages are kept for refining and dumps, if memory allows."""
    recent_s: float = Field(20.0, gt=0, le=3600)
    """Another name for `voltage_buffer_s`, which wins if both are given."""
    hang_s: float = Field(900.0, gt=0)
    """A worker that spends longer than this in one call of a stage is replaced."""
    stall_s: float = Field(10.0, gt=0)
    """The run reports itself as stalled when no block has reached a search for this long."""
    max_restarts: int = Field(10, ge=0)
    """A stage is given up when it needs more restarts than this with no progress between them."""
    dask: str | None = None
    """The address of a Dask scheduler, whose workers then host the stages."""
    pin: dict[str, str] = Field(default_factory=dict)
    """For each stage named here, the Dask resource that its host must have."""
    bind: str | None = None
    """The IPv4 address at which other hosts reach this one. By default the one that faces Dask."""
    keys: str | None = None
    """A file from `chirpline keys`, at this path on every host. By default each run makes its own keys."""

    @model_validator(mode="before")
    @classmethod
    def _follow_alias(cls, table: dict[str, Any]) -> dict[str, Any]:
        return {"voltage_buffer_s": table["recent_s"]} | table if "recent_s" in table else table
