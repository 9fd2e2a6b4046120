"""The base of every source that reads files."""

from pathlib import Path
from typing import ClassVar

from chirpline import Source
from chirpline_plugins.sources.detect import check_kind
from chirpline_plugins.sources.recording.files import find_files, reading
from chirpline_plugins.sources.recording.samples import check_samples
from chirpline_plugins.sources.recording.timeline import Part, Signal


class Recording(Source):
    """A format implements `open`."""

    holds_spectra: ClassVar[bool] = False
    signal: Signal
    """What the files of the lowest part of the band hold."""
    bands: range
    """Which of the files' parts of the band are read."""

    def open(self, path: Path) -> Part:
        """Read and check one file's header."""
        raise NotImplementedError

    def part(self, channels: range) -> bool:
        """Only the files that hold these channels are read, if no file has both these and others."""
        each = self.signal.band.channels
        if divides := not (channels.start % each or channels.stop % each):
            self.bands = range(channels.start // each, channels.stop // each)
        return divides

    def parts(self) -> list[Part]:
        """Every file, in the order given."""
        parts = []
        for path in find_files(self.options.files, self.context.folder):
            check_kind(path, self.name)
            with reading(path):
                parts.append(self.open(path))
        check_samples(parts, self.holds_spectra)
        return parts
