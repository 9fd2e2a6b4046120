"""The `[runtime]` table."""

from pydantic import Field

from chirpline.core.options import Options


class RuntimeOptions(Options):
    """The `[runtime]` table: how the work is spread. None of it changes the candidates."""

    block_samples: int | None = Field(None, ge=1)
    """Source samples in a block, rounded to suit the stages. By default about 8 MiB of them."""
