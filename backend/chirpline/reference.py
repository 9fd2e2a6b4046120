"""Prints the reference of a deployment's keys: `python -m chirpline.reference > docs/keys.md`."""

from collections.abc import Iterator

from chirpline.arrays.telescope import TelescopeOptions
from chirpline.config.deployment import FORMAT_VERSION, PointingOptions
from chirpline.config.keys import Key, keys_of, summary_of
from chirpline.config.registry import Plugin, Registry
from chirpline.config.runtime import RuntimeOptions
from chirpline.core.errors import RunError
from chirpline.core.options import ConditioningOptions, Options, SearchOptions

_HEAD = f"""\
# Keys of a deployment

<!-- Generated from the code by `python -m chirpline.reference > docs/keys.md`. -->

A deployment is the TOML file that describes your telescope, data and search. This page lists its keys, and
`chirpline plugins` adds those of any other plugins that you have installed. Three keys go before any table:

- `extends` names another deployment whose keys this one inherits. A list replaces the inherited list. If you
  change `source.kind`, or between a tracked and a fixed pointing, nothing of that table is inherited.
- `plugins` lists Python files that provide [plugins](plugins.md). They are run, like any script.
- `version` is the version of this format, which is {FORMAT_VERSION} and may be left out.

The paths in `extends`, `plugins`, `telescope.antennas`, `telescope.calibration` and `source.files` are
relative to the file that gives them, or with `--set` to the deployment that you name in the command.

`--set table.key=value` overrides any key. The value is read as TOML if possible, and otherwise as text:

```text
--set search.dm_max=500 --set telescope.name=north --set 'source.files=["a.dada", "b.dada"]'
```

A `[conditioning.NAME]`, `[refine]` or `[sinks.NAME]` table switches its stage on. The sinks `csv` and `plots`
are on by default, and `NAME = false` under `[sinks]` switches one off.

Below, `pulses[].dm` means the key `dm` of each table in the list `pulses`. A key with no default is optional.
"""
_TABLES: dict[str, type[Options]] = {
    "telescope": TelescopeOptions,
    "pointing": PointingOptions,
    "search": SearchOptions,
    "runtime": RuntimeOptions,
    "conditioning": ConditioningOptions,
}
_TITLES = {
    "conditioning": "`[conditioning.{}]`",
    "source": '`[source]` with `kind = "{}"`',
    "method": "`[methods.{}]`",
    "stage": "`[{}]`",
    "sink": "`[sinks.{}]`",
}


def reference() -> str:
    sections = [_section(f"`[{name}]`", "", list(keys_of(model))) for name, model in _TABLES.items()]
    listed: dict[str, list[Key]] = {"": []}
    for plugin in _built_in():
        # The standard stages run unasked, and have no table unless they have keys.
        if plugin.provides.Options.model_fields or plugin.kind not in ("conditioning", "stage"):
            keys, summary = list(keys_of(plugin.provides.Options)), summary_of(plugin.provides)
            like = max(listed, key=lambda name: sum(key in listed[name] for key in keys))
            if len(shared := [key for key in keys if key in listed[like]]) > 2:
                names = ", ".join(f"`{key.name}`" for key in shared)
                summary += f" It shares these keys with `{like}` above: {names}."
                keys = [key for key in keys if key not in shared]
            listed[plugin.name] = keys
            sections.append(_section(_TITLES[plugin.kind].format(plugin.name), summary, keys))
    return "\n".join([_HEAD, *sections])


def _built_in() -> list[Plugin]:
    registry = Registry()
    registry.load_all()
    for failure in registry.failures:
        if failure.origin.split()[0] == "chirpline":
            raise RunError(f"{failure.name} failed to load, so its keys would be missing: {failure.reason}")
    own = (plugin for plugin in registry.plugins if plugin.origin.split()[0] == "chirpline")
    return sorted(own, key=lambda plugin: (list(_TITLES).index(plugin.kind), plugin.name))


def _section(title: str, summary: str, keys: list[Key]) -> str:
    rows = ["| " + " | ".join(_cells(key)) + " |" for key in keys]
    table = "\n".join(["| Key | Type | Default | Meaning |", "|---|---|---|---|", *rows])
    return "\n\n".join(filter(None, [f"## {title}", summary, table if rows else ""])) + "\n"


def _cells(key: Key) -> Iterator[str]:
    default = f"`{key.default_text}`" if key.default is not None else key.default_text
    return (cell.replace("|", "\\|") for cell in (f"`{key.name}`", key.type, default, key.help))


if __name__ == "__main__":
    print(reference(), end="")
