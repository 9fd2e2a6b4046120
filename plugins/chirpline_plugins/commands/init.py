"""`chirpline init`: a commented deployment for a user's recording."""

import shlex
from pathlib import Path
from typing import Annotated

import typer

import chirpline
from chirpline.cli.arguments import Settings


def init(
    files: Annotated[
        list[str] | None,
        typer.Argument(metavar="[FILE]...", help="The recording, in the order of the antenna table."),
    ] = None,
    antennas: Annotated[Path | None, typer.Option(metavar="TABLE", help="The antenna table.")] = None,
    out: Annotated[Path, typer.Option(metavar="FILE", help="Where to write.")] = Path("deployment.toml"),
    settings: Settings = None,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace the file if it exists.")] = False,
) -> None:
    """Write a commented deployment for a recording, or with no files a simulated example.

    Give what the files do not say with --set, as in --set telescope.dish_diameter_m=25.
    """
    from chirpline_plugins.commands.drafts import draft_deployment

    if out.is_dir():
        raise chirpline.InputError(
            f"--out {out} is a folder. Give a file, such as {out / 'deployment.toml'}."
        )
    if out.exists() and (not overwrite or out.suffix != ".toml"):
        cure = "Choose another --out, or add --overwrite." if out.suffix == ".toml" else "Name a .toml file."
        raise chirpline.InputError(f"{out} already exists. {cure}")
    draft = draft_deployment(files or [], antennas, settings or [])
    text = draft.as_toml(out.parent)
    try:
        out.parent.mkdir(parents=True, exist_ok=True)
        out.write_text(text, encoding="utf-8")
    except OSError as error:
        raise chirpline.InputError(f"--out {out}: {error.strerror}. Choose another place.") from error
    print(f"Wrote {out}: {draft.summary}", *draft.notes, sep="\n")
    if draft.unknown:
        print("It could not tell these. Fill them in before a run, or give them to init with --set:")
        print(*(f"  {key}: {draft.comment(key)}" for key in draft.unknown), sep="\n")
    print("Next:", draft.next_step.format(shlex.quote(str(out))))
