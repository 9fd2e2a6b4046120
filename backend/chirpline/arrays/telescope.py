"""The `[telescope]` table, and the array that it describes."""

import logging
from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any, Self

import numpy as np
from pydantic import BeforeValidator, Field, field_validator, model_validator

from chirpline.arrays import layout
from chirpline.arrays.calibration import Contents, calibrated, read_calibration
from chirpline.arrays.generated import GeneratedLayout, generate
from chirpline.arrays.layout import Layout
from chirpline.arrays.tables import read_table
from chirpline.core.array import Array, Calibration, Site
from chirpline.core.errors import InputError, suggestion
from chirpline.core.options import Options, validate

FURTHEST_ORIGIN_M = 50e3  # beyond the antennas themselves
_WITHOUT_A_TABLE = {"name", "dish_diameter_m", "flag", "calibration"}
AntennaName = Annotated[str, BeforeValidator(lambda name: str(name) if type(name) is int else name)]


class TelescopeOptions(Options):
    """The `[telescope]` table."""

    name: str = "telescope"
    """The telescope's name, for the outputs."""
    antennas: str | GeneratedLayout = ""
    """The antenna table's file, or a random layout: { count = 8, max_baseline_m = 200 }. Voltages need it."""
    latitude_deg: float | None = Field(None, ge=-90, le=90)
    """Geodetic latitude of the array's origin. Optional if the antenna table gives the site."""
    longitude_deg: float | None = Field(None, ge=-360, le=360)
    """Longitude of the array's origin, positive to the east."""
    height_m: float | None = Field(None, ge=-1e4, le=1e4)
    """Height of the array's origin above the WGS84 ellipsoid. By default the table's, or else 0."""
    dish_diameter_m: float | None = Field(None, gt=0)
    """The dish diameter, which sets the primary beam. Optional if the antenna table gives it."""
    columns: tuple[str, ...] | None = Field(None, min_length=2)
    """The titles of a text table's columns, in place of its header, such as ["x", "z", "y"]."""
    origin_itrf_m: tuple[float, ...] | None = Field(None, min_length=3, max_length=3)
    """The ITRF position that the table's x, y and z are offsets from."""
    use: tuple[AntennaName, ...] | None = Field(None, min_length=1)
    """The names of the recorded antennas, in the recording's order. By default all, in the table's order."""
    flag: tuple[AntennaName, ...] = ()
    """The names of antennas that are recorded but must not be used."""
    cable_delays: bool = True
    """Take out the table's cable delays. Set it to false if the recorder already has."""
    delay_tracked: bool = False
    """Whether the delay and phase towards the pointing are already out of the voltages."""
    calibration: str | tuple[str, ...] = ""
    """An .npz, calh5 or calfits file or a CASA table, or a list of them to apply together. Empty for none."""

    @property
    def calibration_files(self) -> tuple[str, ...]:
        given = self.calibration
        return tuple(filter(None, (given,) if isinstance(given, str) else given))

    @field_validator("antennas", mode="before")
    @classmethod
    def _file_or_layout(cls, value: Any) -> Any:
        # Checked apart, since a union would report each fault once for each of its members.
        if isinstance(value, dict):
            return validate(GeneratedLayout, value, "telescope.antennas")
        if not isinstance(value, str | GeneratedLayout):
            raise ValueError("it must be a file's name, or as in { count = 8, max_baseline_m = 200 }")
        return value

    @model_validator(mode="after")
    def _whole_site(self) -> Self:
        if (self.latitude_deg is None) != (self.longitude_deg is None):
            raise ValueError("give both latitude_deg and longitude_deg")
        if not self.antennas and (keys := self.model_dump(exclude_defaults=True).keys() - _WITHOUT_A_TABLE):
            raise ValueError(f"telescope.antennas is missing. Add it, or for visibilities remove {min(keys)}")
        return self


def load_array(
    options: TelescopeOptions,
    folder: Path,
    read: Callable[[Path], Contents] = read_calibration,
    own: Array | None = None,
) -> Array:
    """`own` is the array that a source of visibilities describes, which stands in for the antenna table."""
    if own is None:
        table = _table(options, folder)
    else:
        table = Layout(own.names, own.positions_m, own.names, own.site, own.dish_diameter_m, own.calibration)
    site = _site(options, table)
    rows = _rows(table, options.use, "use") if options.use else list(range(len(table.names)))
    array = Array(
        site=site,
        names=tuple(table.names[row] for row in rows),
        positions_m=_positions_m(table, site)[rows],
        dish_diameter_m=_diameter_m(options, table.dish_diameter_m),
        calibration=_signal_paths(options, table, rows),
        delay_centre=own.delay_centre if own else None,
    )
    if not array.calibration.flagged.all():
        array = calibrated(array, [folder / file for file in options.calibration_files], read)
    if array.calibration.flagged.all():
        raise InputError(
            "Every antenna is flagged. Check telescope.flag, the antenna table and the calibration."
        )
    return array


def _table(options: TelescopeOptions, folder: Path) -> Layout:
    if isinstance(options.antennas, GeneratedLayout):
        names = layout.numbered_names(options.antennas.count)
        return Layout(names, generate(options.antennas, _diameter_m(options, None)), names)
    table = read_table(folder / options.antennas, options.columns, options.origin_itrf_m)
    if table.site and not table.gives_height and options.height_m is not None:
        table = replace(table, site=replace(table.site, height_m=options.height_m))
    # These keys describe the correlator's output, and the voltages may have been recorded before it.
    if table.tracked_by and "delay_tracked" not in options.model_fields_set:
        raise InputError(
            f"{options.antennas} says that the geometric delays are already out ({table.tracked_by}). If so, "
            "set telescope.delay_tracked = true and give that direction as [pointing]. If your voltages are "
            "raw, set it to false."
        )
    doubts = list(table.warnings)
    if table.cables_removed_by and options.cable_delays:
        said = f"{table.cables_removed_by} says that the cable delays are already out"
        if "cable_delays" in options.model_fields_set:
            doubts.append(f"{said}, but they are taken out, as telescope.cable_delays is true.")
        else:
            doubts.append(f"{said}, so they are left. For raw voltages, set telescope.cable_delays = true.")
            table = replace(table, calibration=Calibration(flagged=table.calibration.flagged))
    if (
        np.linalg.norm(table.positions_m, axis=1).min()
        > FURTHEST_ORIGIN_M + np.ptp(table.positions_m, 0).max()
    ):
        doubts.append("the antennas are far from the origin. Give offsets from the site, not a map's grid.")
    elif layout.is_steep(layout.to_itrf(table.positions_m, table.site or Site(0.0, 0.0, 0.0))):
        doubts.append("the antennas are far from level ground. Check the order and units of its columns.")
    for doubt in doubts:
        logging.getLogger("chirpline").warning("%s: %s", options.antennas, doubt)
    for assumption in table.assumptions:
        logging.getLogger("chirpline").info(assumption)
    return table


def _diameter_m(options: TelescopeOptions, from_table_m: float | None) -> float:
    diameter_m = options.dish_diameter_m or from_table_m
    if diameter_m is None:
        raise InputError(
            "telescope.dish_diameter_m is missing, and the antenna table does not give it. Add it."
        )
    return diameter_m


def _site(options: TelescopeOptions, table: Layout) -> Site:
    if options.latitude_deg is not None and options.longitude_deg is not None:
        site = Site(options.latitude_deg, options.longitude_deg, table.site.height_m if table.site else 0.0)
    elif table.site:
        site = table.site
    else:
        raise InputError(
            "telescope.latitude_deg and telescope.longitude_deg are missing, and the antenna table does not "
            "give the site. Add them."
        )
    return site if options.height_m is None else replace(site, height_m=options.height_m)


def _positions_m(table: Layout, site: Site) -> np.ndarray:
    """The table's positions as seen from `site`."""
    if table.site is None or table.site == site:
        return table.positions_m
    positions_m = layout.to_local(layout.to_itrf(table.positions_m, table.site), site)
    distance_m = np.linalg.norm(positions_m, axis=1).min()
    if distance_m > FURTHEST_ORIGIN_M + np.ptp(table.positions_m, axis=0).max():
        raise InputError(
            f"telescope.latitude_deg and telescope.longitude_deg are {distance_m / 1e3:.0f} km from the "
            f"antennas, which stand at {table.site.latitude_deg:.4f}, {table.site.longitude_deg:.4f}. "
            "Correct or remove them."
        )
    return positions_m


def _rows(table: Layout, names: tuple[str, ...], key: str) -> list[int]:
    rows = {name: row for row, name in enumerate(table.names)}
    for name, count in Counter(names).items():
        if name not in rows:
            hint = suggestion(name, rows) if len(rows) <= 16 else f"Its names are like {table.names[0]!r}."
            raise InputError(f"telescope.{key}: the antenna table has no {name!r}. {hint}")
        if count > 1:
            raise InputError(f"telescope.{key} lists {name!r} {count} times. List it once.")
    return [rows[name] for name in names]


def _signal_paths(options: TelescopeOptions, table: Layout, rows: list[int]) -> Calibration:
    def chosen(values: np.ndarray) -> np.ndarray:
        return values if len(values) == 1 else values[rows]

    own = table.calibration
    flagged = chosen(own.flagged)
    if options.flag:
        flagged = flagged | np.isin(rows, _rows(table, options.flag, "flag"))[:, None]
    if not options.cable_delays:
        return Calibration(flagged=flagged)
    return replace(
        own, delays_s=chosen(own.delays_s), cable_dispersion_s=chosen(own.cable_dispersion_s), flagged=flagged
    )
