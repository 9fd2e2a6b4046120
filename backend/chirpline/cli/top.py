"""`chirpline top`: watch a run from a terminal."""

from typing import Annotated

import typer


def top(
    target: Annotated[
        str,
        typer.Argument(metavar="DIR|URL|HOST:PORT", help="A run's --out folder, or its --monitor address."),
    ],
    once: Annotated[bool, typer.Option("--once", help="Print one table and exit.")] = False,
) -> None:
    """Show a running pipeline's rates, and name its bottleneck."""
    from chirpline.monitor.attach import attach
    from chirpline.monitor.terminal import show

    show(attach(target), once)
