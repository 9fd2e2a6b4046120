"""Checked values from the headers of recordings, and their times, kept as exact fractions."""

import logging
import math
import re
from collections.abc import Iterable, Mapping
from datetime import UTC, datetime, timedelta
from decimal import Decimal
from fractions import Fraction
from pathlib import Path
from typing import Any

from chirpline import InputError

POSIX_EPOCH_MJD = 40_587
DAY_S = 86_400
MAX_MJD = 120_000
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_UTC = re.compile(r"(\d{4})-(\d\d)-(\d\d)[-T ](\d\d):(\d\d):(\d\d)(\.\d{1,30})?(?:Z|\+00:00)?", re.ASCII)
_UNSET = ("", "unset", "none", "unknown", "*")


def assume(text: str) -> None:
    """Note a guess that is right for most files. `chirpline inspect` lists these, and a run does not."""
    logging.getLogger("chirpline").info(text)


class Header:
    """The keys of one file. `option` names the key of `[source]` that can stand in for a missing one."""

    def __init__(self, path: Path, values: Mapping[str, Any]) -> None:
        self.path = path
        texts = {key: str(value).strip() for key, value in values.items()}
        self._texts = {key: text for key, text in texts.items() if text.lower() not in _UNSET}

    def __contains__(self, key: str) -> bool:
        return key in self._texts

    def text(self, key: str, default: str | None = None, option: str = "") -> str:
        if (text := self._texts.get(key, default)) is None:
            raise InputError(f"{self.path}: the header has no {key}. {_cure(option)}")
        return text

    def number(
        self, key: str, low: float, high: float, default: float | None = None, option: str = ""
    ) -> Fraction:
        """A value from `low` to `high`, with every digit that was written."""
        if key not in self and default is not None:
            return Fraction(default)
        text = self.text(key, option=option)
        try:
            # Checking it as a float first keeps an absurd exponent from becoming an absurd integer.
            if low <= (rough := float(text)) <= high:
                return Fraction(text if rough else 0)
        except ValueError:
            pass
        raise self.fault(key, f"it must be a number from {low:g} to {high:g}", option)

    def integer(self, key: str, low: int, high: int, default: int | None = None, option: str = "") -> int:
        value = self.number(key, low, high, default, option)
        if value.denominator != 1:
            raise self.fault(key, "it must be a whole number", option)
        return int(value)

    def choice(self, key: str, allowed: tuple[int, ...], default: int | None = None) -> int:
        value = self.integer(key, -(1 << 31), 1 << 31, default)
        if value not in allowed:
            raise self.fault(key, f"Chirpline reads only {', '.join(map(str, allowed))}")
        return value

    def rough(self, key: str, default: float = 0.0) -> float:
        """A value that only serves as a check, so that an unreadable one counts as absent."""
        try:
            return float(self.number(key, -1e19, 1e19, default))
        except InputError:
            return default

    def hint(self, key: str, default: int = 0) -> int:
        """The same for a count."""
        return max(0, int(self.rough(key, default)))

    def last_digit(self, key: str) -> float:
        """What one unit in the last place of a number is worth, as it was written."""
        return 10.0 ** int(Decimal(self.text(key)).as_tuple().exponent)

    def differences(self, first: "Header", keys: Iterable[str]) -> str:
        """The first of `keys` in which a later header of a file differs from its first, in words."""
        for key in keys:
            now, then = self.text(key, "none"), first.text(key, "none")
            if now != then and self.rough(key, 0) != first.rough(key, 1):
                return f"{key} is {now[:40]!r}, but the file's first block has {then[:40]!r}"
        return ""

    def assume(self, key: str, meaning: str) -> None:
        """Note what is taken to hold if the header lacks a key."""
        if key not in self:
            assume(f"The header has no {key}, so {meaning}.")

    def changed(self, **values: Any) -> "Header":
        return Header(self.path, self._texts | values)

    def fault(self, key: str, reason: str, option: str = "") -> InputError:
        return InputError(f"{self.path}: {key} is {self.text(key, '')[:40]!r}, but {reason}. {_cure(option)}")


def _cure(option: str) -> str:
    return f"Give source.{option}." if option else "Check the file's format, or correct its header."


def utc_to_posix_s(text: str) -> Fraction:
    """Seconds since 1970 of `2024-03-01T03:00:00.25`; a dash or a space may stand for the T."""
    if not (match := _UTC.fullmatch(text.strip())) or not 1900 <= int(match[1]) <= 2180:
        raise ValueError("it must be a UTC such as 2024-03-01T03:00:00.25")
    year, month, day, hour, minute, second = map(int, match.groups()[:6])
    moment = datetime(year, month, day, hour, minute, second, tzinfo=UTC)
    return (moment - _EPOCH) // timedelta(seconds=1) + Fraction(match[7] or 0)


def posix_s_to_utc(posix_s: Fraction | int, separator: str = "T") -> str:
    """The UTC of the whole second that holds a time."""
    return (_EPOCH + timedelta(seconds=math.floor(posix_s))).strftime(f"%Y-%m-%d{separator}%H:%M:%S")


def mjd_to_posix_s(mjd: Fraction | int) -> Fraction:
    return Fraction(mjd - POSIX_EPOCH_MJD) * DAY_S


def sexagesimal(text: str) -> float | None:
    """The value of `-30:21:39.9` in its first unit, or None if it is no such text."""
    if not (match := re.fullmatch(r"([-+]?)(\d{1,3}):(\d{1,2}):(\d{1,2}(?:\.\d*)?)", text.strip())):
        return None
    value = int(match[2]) + int(match[3]) / 60 + float(match[4]) / 3600
    return -value if match[1] == "-" else value


def position_deg(
    header: Header, ra_key: str, dec_key: str, decimal: bool = False
) -> tuple[float | None, float | None]:
    """Right ascension and declination from `hh:mm:ss` and `dd:mm:ss`, or `decimal` hours and degrees."""
    if decimal and header.rough(ra_key):
        return 15 * header.rough(ra_key), header.rough(dec_key, 1000)
    hours = sexagesimal(header.text(ra_key, ""))
    return hours and hours * 15, sexagesimal(header.text(dec_key, ""))


def scan_start_s(header: Header) -> Fraction:
    """The POSIX time in the STT keys of GUPPI RAW and PSRFITS."""
    day = header.integer("STT_IMJD", 0, MAX_MJD, option="start_utc")
    seconds = header.number("STT_SMJD", 0, 2 * DAY_S, option="start_utc")
    return mjd_to_posix_s(day) + seconds + header.number("STT_OFFS", -DAY_S, DAY_S, 0, option="start_utc")
