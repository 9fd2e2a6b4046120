"""`chirpline plugins`."""

import json
import shutil
import textwrap
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any

import typer

from chirpline.cli.arguments import AsJson

FORMAT_VERSION = 1


def plugins(
    deployment_file: Annotated[
        Path | None, typer.Argument(metavar="[DEPLOYMENT]", help="Also list the files under its `plugins`.")
    ] = None,
    as_json: AsJson = False,
) -> None:
    """List each plugin with its options and origin, and say why any failed to load."""
    report = _report(deployment_file)
    print(json.dumps(report, indent=2) if as_json else "\n".join(_lines(report)))


def _report(deployment_file: Path | None) -> dict[str, Any]:
    from dataclasses import asdict

    from chirpline.config.keys import keys_of, summary_of
    from chirpline.config.registry import KINDS, Registry
    from chirpline.config.tables import plugin_files, read_tables

    registry = Registry()
    if deployment_file is not None:
        for path in plugin_files(read_tables(deployment_file), deployment_file.parent.resolve()):
            registry.load_file(path)
    registry.load_all()
    kinds = list(KINDS.values())
    return {
        "version": FORMAT_VERSION,
        "plugins": [
            {
                "name": plugin.name,
                "kind": plugin.kind,
                "origin": plugin.origin,
                "summary": summary_of(plugin.provides),
                "options": [asdict(key) for key in keys_of(plugin.provides.Options)],
            }
            for plugin in sorted(registry.plugins, key=lambda plugin: (kinds.index(plugin.kind), plugin.name))
        ],
        "failures": [asdict(failure) for failure in registry.failures],
    }


def _lines(report: dict[str, Any]) -> Iterator[str]:
    from chirpline.config.keys import Key

    for plugin in report["plugins"]:
        yield _wrapped(f"{plugin['kind']} {plugin['name']} ({plugin['origin']}): {plugin['summary']}", 0)
        for key in (Key(**option) for option in plugin["options"]):
            default = key.default_text if key.required else f"default {key.default_text or 'unset'}"
            yield _wrapped(f"{key.name} ({key.type}; {default}) {key.help}", 4)
        yield ""
    # Last, where they stay on the screen.
    for failure in report["failures"]:
        yield _wrapped(f"failed to load {failure['name']} ({failure['origin']}): {failure['reason']}", 0)


def _wrapped(text: str, indent: int) -> str:
    return textwrap.fill(
        "".join(letter if letter.isprintable() else " " for letter in text),
        max(60, shutil.get_terminal_size((110, 24)).columns),
        initial_indent=" " * indent,
        subsequent_indent=" " * 8,
        break_long_words=False,
        break_on_hyphens=False,
    )
