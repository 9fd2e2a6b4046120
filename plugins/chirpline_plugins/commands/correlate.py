"""`chirpline correlate`: a recording's visibilities, for other software."""

import math
from contextlib import closing
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

import chirpline
from chirpline import InputError
from chirpline.cli.arguments import DeploymentFile, Overwrite, Settings, check_output

_SHORTEST_DUMP_S = 1e-4  # the file's Julian dates are rounded to 40 microseconds


class Feeds(StrEnum):
    LINEAR = "xy"
    CIRCULAR = "rl"


FeedsOption = Annotated[Feeds, typer.Option(help="What to call the voltages' polarisations.")]


def correlate(
    deployment: DeploymentFile,
    dump_s: Annotated[float, typer.Option(help="The integration time. It is rounded to whole spectra.")],
    out: Annotated[Path, typer.Option(metavar="FILE.uvh5", help="The file to write.")],
    settings: Settings = None,
    feeds: FeedsOption = Feeds.LINEAR,
    overwrite: Overwrite = False,
) -> None:
    """Correlate a recording of voltages, and write its visibilities as UVH5."""
    from chirpline_plugins.commands.interferometry.dumps import dumps
    from chirpline_plugins.commands.interferometry.uv_files import write_uvh5

    if not _SHORTEST_DUMP_S <= dump_s < math.inf:
        raise InputError(
            f"--dump-s {dump_s:g}: UVH5 times are coarse, so give at least {_SHORTEST_DUMP_S:g}."
        )
    if out.suffix.lower() != ".uvh5":
        raise InputError(f"--out {out}: give a name that ends in .uvh5. pyuvdata converts to other formats.")
    check_output(out, overwrite)
    loaded = chirpline.load_deployment(deployment, settings or ())
    with closing(loaded.open_source()) as source:
        raw = source.describe()
    if source.live or not isinstance(raw, chirpline.VoltageStream) or raw.array.antennas < 2:
        raise InputError("This command needs a recording of two or more antennas' voltages. Check [source].")
    stream, blocks = chirpline.conditioned_blocks(loaded)
    assert isinstance(stream, chirpline.VoltageStream) and stream.samples and loaded.telescope
    spectra = min(round(dump_s * stream.sample_rate_hz), stream.samples)
    if not spectra:
        raise InputError(
            f"--dump-s {dump_s:g} is shorter than a spectrum, which takes {1 / stream.sample_rate_hz:.3g} s. "
            "Raise it, or lower conditioning.channels."
        )
    output = stream.decimated(spectra)
    flagged = write_uvh5(out, output, dumps(stream, blocks, spectra), loaded.telescope.name, feeds)
    print(
        f"Wrote {out}: {output.samples} dumps of {1 / output.sample_rate_hz:.6g} s, {stream.array.antennas} "
        f"antennas and {stream.band.channels} channels, with {flagged:.1%} flagged."
    )
    if loaded.telescope.calibration_files:
        print(
            "telescope.calibration is applied already. List any gains that you solve on this file after it."
        )
