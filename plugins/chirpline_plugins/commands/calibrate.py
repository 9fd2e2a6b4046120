"""`chirpline calibrate`: delays and gains from a recording of a bright source."""

import json
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

import chirpline
from chirpline import InputError
from chirpline.cli.arguments import DeploymentFile, Overwrite, Settings, check_output
from chirpline_plugins.commands.correlate import Feeds, FeedsOption
from chirpline_plugins.commands.image import Duration

if TYPE_CHECKING:
    from chirpline_plugins.commands.interferometry.solving import Solution


def calibrate(
    deployment: DeploymentFile,
    out: Annotated[Path, typer.Option(metavar="FILE", help="The calibration file to write: .npz or .calh5.")],
    settings: Settings = None,
    ra_deg: Annotated[
        float | None, typer.Option(help="The source's ICRS position, if not the pointing.")
    ] = None,
    dec_deg: Annotated[float | None, typer.Option(help="Goes with --ra-deg.")] = None,
    duration_s: Duration = None,
    overwrite: Overwrite = False,
    feeds: FeedsOption = Feeds.LINEAR,
) -> None:
    """Solve for each antenna's delay and gains on a recording of a bright source."""
    from chirpline.arrays import using_pyuvdata, write_calibration
    from chirpline_plugins.commands.interferometry.solving import solve
    from chirpline_plugins.commands.interferometry.uv_files import write_calh5

    source = _position(ra_deg, dec_deg)
    check_output(out, overwrite)
    if is_calh5 := out.suffix.lower() == ".calh5":
        with using_pyuvdata(f"Writing {out}"):
            pass  # so that a missing extra shows before the work
    elif out.suffix.lower() == ".calfits":
        raise InputError(f"--out {out}: write .calh5, which pyuvdata converts to other formats.")
    # The file that the deployment names is often the one to be made.
    loaded = chirpline.load_deployment(deployment, [*(settings or ()), 'telescope.calibration=""'])
    solution = solve(loaded, source, duration_s)
    out.parent.mkdir(parents=True, exist_ok=True)
    if is_calh5:
        stream, name = solution.stream, loaded.telescope.name if loaded.telescope else ""
        if isinstance(stream, chirpline.CorrelatorStream):
            name = stream.labels.get("telescope", name)
            write_calh5(out, stream, solution.array.calibration, name, stream.feeds)
        else:  # in the channels that `correlate` gives
            write_calh5(out, chirpline.conditioned_blocks(loaded)[0], solution.array.calibration, name, feeds)
    else:
        write_calibration(out, solution.array)
    _print_solution(solution)
    print(f"Wrote {out}. Use it with calibration = {json.dumps(str(out.resolve()))} under [telescope].")


def _position(ra_deg: float | None, dec_deg: float | None) -> "chirpline.Pointing | None":
    if ra_deg is None and dec_deg is None:
        return None
    if ra_deg is None or dec_deg is None or not (abs(ra_deg) <= 360 and abs(dec_deg) <= 90):
        raise InputError("Give both --ra-deg, from 0 to 360, and --dec-deg, from -90 to 90.")
    return chirpline.Pointing(ra_deg, dec_deg, tracked=True)


def _print_solution(solution: "Solution") -> None:
    array, snr = solution.array, solution.snr
    width = max(map(len, ("antenna", *array.names)))
    print("antenna".ljust(width) + f"{'delay_ns':>14}{'snr':>8}" * snr.shape[1])
    for name, delays_s, own in zip(array.names, array.calibration.delays_s, snr, strict=True):
        cells = (
            f"{delay_s * 1e9:14.2f}{value:8.1f}" if value else f"{'flagged':>14}{'':8}"
            for delay_s, value in zip(delays_s, own, strict=True)
        )
        print((name.ljust(width) + "".join(cells)).rstrip())
    print(
        f"Solved {(snr > 0).sum()} of {snr.size} inputs on {solution.duration_s:.3g} s, "
        f"trying delays of up to {solution.reach_s * 1e6:.3g} microseconds."
    )
