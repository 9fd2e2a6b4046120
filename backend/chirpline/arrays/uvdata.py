"""The one place that imports pyuvdata, which is the optional extra `uvdata`."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from chirpline.core.errors import InputError


@contextmanager
def using_pyuvdata(what: str) -> Iterator[Any]:
    """The module `pyuvdata`, or an error which says that `what` needs the extra.

    Within the block astropy downloads nothing and accepts stale tables, and Python's warnings are not shown.
    """
    try:
        import pyuvdata
    except ImportError as error:
        raise InputError(f"{what} needs the uvdata extra: pip install 'chirpline[uvdata]'.") from error
    from astropy.utils import data, iers

    with (
        data.conf.set_temp("allow_internet", False),
        iers.conf.set_temp("auto_download", False),
        iers.conf.set_temp("auto_max_age", None),
        iers.conf.set_temp("iers_degraded_accuracy", "ignore"),
        warnings.catch_warnings(action="ignore"),
    ):
        yield pyuvdata
