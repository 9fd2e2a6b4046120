"""Text that several outputs need."""

import csv
import io
from collections.abc import Iterable
from datetime import UTC, datetime, timedelta

from chirpline import Stream


def printable(text: str) -> str:
    """With a space for each control character, so that it stays on its line and is valid XML."""
    return "".join(letter if letter.isprintable() else " " for letter in text)


def csv_line(cells: Iterable[str]) -> str:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerow(cells)
    return text.getvalue()


def utc(stream: Stream, time_s: float) -> datetime:
    """The date of a time in a stream."""
    seconds, rest_ns = divmod(stream.start_ns, 10**9)
    return datetime.fromtimestamp(seconds, UTC) + timedelta(seconds=rest_ns / 1e9 + time_s)
