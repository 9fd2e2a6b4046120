"""UTC instants as deployments write them, and as POSIX nanoseconds."""

import re
from datetime import UTC, datetime, timedelta
from typing import Annotated, Any

from pydantic import BeforeValidator

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_FRACTION = re.compile(r"(?<=:\d\d)\.(\d+)")


def posix_ns(text: str) -> int:
    """An ISO 8601 instant, to the nanosecond. It is UTC unless it names another zone."""
    fraction = _FRACTION.search(text)
    try:
        moment = datetime.fromisoformat(_FRACTION.sub("", text))
    except ValueError:
        raise ValueError('it must be a date and time, such as "2025-03-01T12:00:00"') from None
    moment = moment if moment.tzinfo else moment.replace(tzinfo=UTC)
    if not 1972 <= moment.year < 2200:
        raise ValueError("it must lie between the years 1972 and 2200")
    nanoseconds = int(fraction[1][:9].ljust(9, "0")) if fraction else 0
    return (moment - _EPOCH) // timedelta(microseconds=1) * 1000 + nanoseconds


def utc_text(nanoseconds: int) -> str:
    seconds, rest_ns = divmod(nanoseconds, 10**9)
    return f"{_EPOCH + timedelta(seconds=seconds):%Y-%m-%dT%H:%M:%S}" + f".{rest_ns:09}".rstrip("0").rstrip(
        "."
    )


def _checked(value: Any) -> str:
    return utc_text(posix_ns(str(value)))


Utc = Annotated[str, BeforeValidator(_checked)]
"""A key that takes text or a TOML date and time."""
