"""The base of every source that reads files."""

from pathlib import Path

from chirpline import Source
from chirpline_plugins.sources.recording.files import find_files, reading
from chirpline_plugins.sources.recording.timeline import Part


class Recording(Source):
    """A format implements `open`."""

    def open(self, path: Path) -> Part:
        """Read and check one file's header."""
        raise NotImplementedError

    def parts(self) -> list[Part]:
        """Every file, in the order given."""
        parts = []
        for path in find_files(self.options.files, self.context.folder):
            with reading(path):
                parts.append(self.open(path))
        return parts
