"""A correlator's visibilities, from UVH5 and UVFITS files and Measurement Sets."""

from functools import lru_cache
from pathlib import Path

from pydantic import Field, NonNegativeInt

import chirpline
from chirpline import Block, CorrelatorStream, InputError, Source
from chirpline_plugins.sources.detect import check_kind
from chirpline_plugins.sources.recording.files import find_files, warn
from chirpline_plugins.sources.recording.options import FileOptions
from chirpline_plugins.sources.visibilities.files import open_file
from chirpline_plugins.sources.visibilities.reader import ScanReader
from chirpline_plugins.sources.visibilities.scans import Scan, find_parts, find_scans


class VisibilityOptions(FileOptions):
    scan: int | None = Field(None, ge=1)
    """Which scan to read, counted from 1 in order of time, if the files hold several."""
    spectral_windows: tuple[NonNegativeInt, ...] | None = Field(None, min_length=1)
    """The numbers of the spectral windows to read. By default all."""
    column: str | None = None
    """A Measurement Set's column of visibilities, such as "CORRECTED_DATA". By default "DATA"."""


class Visibilities(Source):
    """UVH5 or UVFITS files, or Measurement Sets. They also give the array and the pointing."""

    name = "visibilities"
    Options = VisibilityOptions
    options: VisibilityOptions

    def scans(self) -> list[Scan]:
        paths = find_files(self.options.files, self.context.folder)
        return _scans(tuple((path, _stamp(path)) for path in paths), self.options.column)

    def scan(self, number: int | None) -> Scan:
        scans = self.scans()
        if len(scans) < number if number else len(scans) > 1:
            listed = ", ".join(f"{at} {scan.name!r}" for at, scan in enumerate(scans[:8], 1))
            raise InputError(
                f"{scans[0].parts[0].file.path}: the recording has {len(scans)} scan(s): {listed}. Choose "
                "one with source.scan, or search them all with `chirpline search`."
            )
        return scans[(number or 1) - 1]

    def describe(self) -> CorrelatorStream:
        self._reader = _reader(self.scan(self.options.scan), self.options.spectral_windows)
        for note in self._reader.notes:
            warn(note)
        return self._reader.stream

    def read(self, first_sample: int, samples: int) -> Block:
        return self._reader.read(first_sample, samples)


def _stamp(path: Path) -> tuple[int, ...]:
    """Changes when a file does."""
    stats = [each.stat() for each in (sorted(path.glob("table.[df]*")) if path.is_dir() else [path])]
    return tuple(number for stat in stats for number in (stat.st_mtime_ns, stat.st_size))


@lru_cache(maxsize=4)
def _scans(files: tuple[tuple[Path, tuple[int, ...]], ...], column: str | None) -> list[Scan]:
    """It takes a pass over every row's time, so the many descriptions of one run share it."""
    for path, _ in files:
        check_kind(path, Visibilities.name)
    return find_scans([part for path, _ in files for part in find_parts(open_file(path, column))])


_reader = lru_cache(maxsize=1)(ScanReader)


@chirpline.hookimpl
def chirpline_plugins() -> list[type]:
    return [Visibilities]
