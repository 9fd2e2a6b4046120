"""A deployment: every table checked, every plugin found."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path
from typing import Any, Self

from pydantic import Field, model_validator

from chirpline.arrays.calibration import check_calibration
from chirpline.arrays.telescope import TelescopeOptions, load_array
from chirpline.config.registry import Registry
from chirpline.config.runtime import RuntimeOptions
from chirpline.config.tables import overlay, parse_settings, plugin_files, read_tables
from chirpline.core.array import Pointing
from chirpline.core.errors import InputError, suggestion
from chirpline.core.method import Method
from chirpline.core.options import ConditioningOptions, Options, SearchOptions, validate
from chirpline.core.source import Source, SourceContext
from chirpline.core.stage import Conditioner, Sink, Stage
from chirpline.core.stream import CorrelatorStream, Stream

TOP_LEVEL = (
    "version", "plugins", "telescope", "pointing", "source", "search", "conditioning", "methods", "refine",
    "sinks", "runtime",
)  # fmt: skip
FORMAT_VERSION = 1
STANDARD_CONDITIONING = ("align", "survey", "channelise")
VISIBILITY_CONDITIONING = ("weigh",)
_VISIBILITY_SUFFIXES = (".uvh5", ".uvfits", ".ms")
STANDARD_SINKS = ("csv", "plots")


class PointingOptions(Options):
    """The `[pointing]` table: one of the two pairs."""

    ra_deg: float | None = Field(None, ge=-360, le=360)
    """The ICRS right ascension of a phase centre that is tracked."""
    dec_deg: float | None = Field(None, ge=-90, le=90)
    """Its declination."""
    azimuth_deg: float | None = Field(None, ge=-360, le=360)
    """The azimuth, from north through east, of a phase centre that stays fixed."""
    elevation_deg: float | None = Field(None, ge=-90, le=90)
    """Its elevation."""

    @model_validator(mode="after")
    def _one_pair(self) -> Self:
        self.pointing()
        return self

    def pointing(self) -> Pointing:
        match self.ra_deg, self.dec_deg, self.azimuth_deg, self.elevation_deg:
            case float(ra), float(dec), None, None:
                return Pointing(ra, dec, tracked=True)
            case None, None, float(azimuth), float(elevation):
                return Pointing(azimuth, elevation, tracked=False)
        raise ValueError("give either ra_deg and dec_deg, or azimuth_deg and elevation_deg")


@dataclass(frozen=True)
class Chosen:
    """A plugin's class with its checked options."""

    plugin: Any
    options: Options


class Deployment:
    """What to read, what to search for and how. `load_deployment` makes one.

    Public: `search`, `array`, `pointing`, `changed`, `open_source` and `describe`.
    """

    def __init__(self, tables: Mapping[str, Any], folder: Path) -> None:
        self.tables = dict(tables)
        """As given. With `folder`, all that another process needs to make the same deployment."""
        self.folder = folder
        if "extends" in tables:
            raise InputError("extends works only in a file. Put it at the top of the deployment's TOML.")
        for key in tables:
            if key not in TOP_LEVEL:
                raise InputError(f"{key} is not a known table. {suggestion(key, (*TOP_LEVEL, 'extends'))}")
        if tables.get("version", FORMAT_VERSION) != FORMAT_VERSION:
            raise InputError(
                f"version: this Chirpline reads deployments of version {FORMAT_VERSION}. Upgrade it."
            )
        self.registry = Registry(plugin_files(tables, folder))

        self.search = validate(SearchOptions, tables.get("search", {}), "search")
        self.runtime = validate(RuntimeOptions, tables.get("runtime", {}), "runtime")
        self.telescope = self._optional(TelescopeOptions, "telescope")
        self.array = (
            load_array(self.telescope, folder) if self.telescope and self.telescope.antennas else None
        )
        pointing = self._optional(PointingOptions, "pointing")
        self.pointing = pointing.pointing() if pointing else None
        if self.array and self.telescope and self.telescope.delay_tracked:
            self.array = replace(self.array, delay_centre=self.pointing)

        source = self._table("source")
        if not isinstance(kind := source.pop("kind", None), str):
            raise InputError('source.kind is missing. Add a [source] table with, for example, kind = "dada".')
        plugin = self.registry.find(Source, kind, "source.kind")
        self.source = Chosen(plugin, validate(plugin.Options, source, "source"))

        conditioning = self._table("conditioning")
        stages = {key: conditioning.pop(key) for key, v in list(conditioning.items()) if isinstance(v, dict)}
        self.conditioning = validate(ConditioningOptions, conditioning, "conditioning")
        self.conditioners = self.choose(Conditioner, "conditioning", stages)

        for name in self.search.methods:
            self.registry.find(Method, name, "search.methods")
        wanted: dict[str, Any] = {name: {} for name in self.search.methods} | self._table("methods")
        methods = self.choose(Method, "methods", wanted)
        self.methods = {name: methods[name] for name in self.search.methods}

        self.refine: Chosen | None = None
        if "refine" in tables:
            refiner = self.registry.find(Stage, "refine", "refine")
            self.refine = Chosen(refiner, validate(refiner.Options, self._table("refine"), "refine"))

    def changed(self, tables: Mapping[str, Any]) -> "Deployment":
        """This deployment with some keys replaced, as in `changed({"search": {"dm_max": 500}})`."""
        return Deployment(overlay(self.tables, tables), self.folder)

    def open_source(self, **context: Any) -> Source:
        """A new instance of the source. `context` replaces fields of its `SourceContext`."""
        known: dict[str, Any] = {"array": self.array, "pointing": self.pointing, "folder": self.folder}
        return self.source.plugin(self.source.options, SourceContext(**known | context))

    def describe(self, source: Source) -> Stream:
        """A source's stream. Visibilities bring their own array, which here gets the calibration."""
        if isinstance(stream := source.describe(), CorrelatorStream):
            array = stream.array
            if self.telescope and not self.array:
                array = load_array(self.telescope, self.folder, own=array)
            elif self.array and array.calibration is not self.array.calibration:
                raise InputError(
                    "telescope.antennas: these visibilities bring their own antennas. Remove it."
                )
            stream = replace(stream, array=array, pointing=self.pointing or stream.pointing)
        check_calibration(stream)
        return stream

    def sinks(self) -> dict[str, Chosen]:
        """The standard sinks and those with a table. `NAME = false` under `[sinks]` switches one off."""
        tables: dict[str, Any] = {name: {} for name in STANDARD_SINKS} | self._table("sinks")
        for name in tables:
            if not self.registry.is_installed(name):  # a misspelt `NAME = false` would leave the sink on
                self.registry.find(Sink, name, f"sinks.{name}")
        wanted: dict[str, Any] = {
            name: {} if table is True else table for name, table in tables.items() if table is not False
        }
        return self.choose(Sink, "sinks", wanted)

    def _table(self, name: str) -> dict[str, Any]:
        table = self.tables.get(name, {})
        if not isinstance(table, Mapping):
            raise InputError(f"{name} must be a table: write it as [{name}] with keys below.")
        return dict(table)

    def _optional(self, model: Any, name: str) -> Any:
        return validate(model, self.tables[name], name) if name in self.tables else None

    def choose(self, kind: Any, table: str, wanted: Mapping[str, Any]) -> dict[str, Chosen]:
        chosen = {}
        for name, options in wanted.items():
            plugin = self.registry.find(kind, name, f"{table}.{name}")
            chosen[name] = Chosen(plugin, validate(plugin.Options, options, f"{table}.{name}"))
        return chosen


def load_deployment(
    source: str | PathLike[str] | Mapping[str, Any], settings: Iterable[str] = (), methods: Iterable[str] = ()
) -> Deployment:
    """Read a TOML file, or take its tables as a mapping, and check it.

    `settings` are `table.key=value` texts, and `methods`, if any, replace `search.methods`. A file of
    visibilities stands for the deployment that only names it.
    """
    changes = parse_settings(settings)
    if names := list(methods):
        changes = overlay(changes, {"search": {"methods": names}})
    if isinstance(source, Mapping):
        return Deployment(overlay(source, changes), Path.cwd())
    path = Path(source)
    if path.suffix.lower() in _VISIBILITY_SUFFIXES:
        return Deployment(
            overlay({"source": {"kind": "visibilities", "files": [str(path)]}}, changes), Path.cwd()
        )
    tables = overlay(read_tables(path), changes)
    try:
        return Deployment(tables, path.parent.resolve())
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
