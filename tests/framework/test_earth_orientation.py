"""Positions agree with astropy's, from the installed table alone, and a table's faults are reported."""

import shutil
from datetime import datetime, timedelta
from pathlib import Path

import astropy_iers_data
import pytest
from astropy import units
from astropy.coordinates import AltAz, EarthLocation, SkyCoord
from astropy.time import Time
from astropy.utils import iers

from chirpline import RunError, Site, earth_orientation, sky

SITE = Site(-30.7, 21.4, 1050.0)
LINES = Path(astropy_iers_data.IERS_A_FILE).read_text().splitlines(keepends=True)
FIRST_MJD = 41684


def first_days(count):
    """Like every whole table, it ends in a prediction."""
    return "".join(LINES[: count - 1]) + LINES[count - 1].replace("I", "P")


def forget():
    earth_orientation._table.cache_clear()
    earth_orientation._on_day.cache_clear()


@pytest.fixture
def table(tmp_path, monkeypatch):
    """An installed table that ends after ten days, in a process that has not read one."""
    (path := tmp_path / "finals2000A.all").write_text(first_days(10))
    monkeypatch.setattr(astropy_iers_data, "IERS_A_FILE", str(path))
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    forget()
    yield path
    forget()


# UT1 - UTC is -0.4 s before the leap second that ended 2016, and 0.6 s after it.
@pytest.mark.parametrize(
    "utc", ["2005-03-01T07:00", "2016-12-31T22:00", "2017-01-01T01:00", "2024-06-27T17:32"]
)
def test_positions_are_astropys_to_a_hundredth_of_an_arcsecond(utc):
    site = EarthLocation(lon=21.4 * units.deg, lat=-30.7 * units.deg, height=1050 * units.m)
    with iers.conf.set_temp("auto_download", False), iers.conf.set_temp("auto_max_age", None):
        place = SkyCoord(AltAz(az=40 * units.deg, alt=65 * units.deg, obstime=Time(utc), location=site)).icrs
        icrs = place.ra.deg, place.dec.deg
    mjd = (datetime.fromisoformat(utc) - datetime(1858, 11, 17)) / timedelta(days=1)  # as `Stream.mjd` counts
    assert 3600 * sky.separation_deg(sky.to_icrs(40, 65, SITE, mjd), icrs) < 0.01
    assert 3600 * sky.separation_deg(sky.from_icrs(*icrs, SITE, mjd), (40, 65)) < 0.01


def test_a_stale_table_gives_its_last_values_and_a_warning(table, caplog):
    last = earth_orientation.earth_orientation(FIRST_MJD + 9)
    assert last.all() and not caplog.text
    assert (earth_orientation.earth_orientation(FIRST_MJD + 500.5) == last).all()
    assert "covers only MJD 41684 to 41693" in caplog.text and "astropy-iers-data" in caplog.text


@pytest.mark.parametrize("contents", [None, "", "<html>Not found</html>\n"], ids=["lost", "empty", "html"])
def test_a_table_that_cannot_be_read_is_an_error(table, contents):
    table.unlink() if contents is None else table.write_text(contents)
    with pytest.raises(RunError, match=r"finals2000A\.all.*astropy-iers-data"):
        sky.to_icrs(40, 65, SITE, FIRST_MJD)


def test_astropy_reads_a_table_once_unless_the_copy_fails(table, tmp_path, monkeypatch):
    reads, read = [], iers.IERS_A.read
    monkeypatch.setattr(iers.IERS_A, "read", lambda file: reads.append(file) or read(file))

    def new_process():
        forget()
        return [*earth_orientation.earth_orientation(FIRST_MJD + 15)], len(reads)

    stale, _ = new_process()
    assert new_process() == (stale, 1)
    (copy,) = (tmp_path / "cache" / "chirpline").iterdir()
    copy.write_bytes(copy.read_bytes()[:500])
    assert new_process() == new_process() == (stale, 2)
    table.write_text(first_days(20))
    fresh, count = new_process()
    assert fresh != stale and count == 3
    shutil.rmtree(tmp_path / "cache")
    (tmp_path / "cache").touch()  # so that no copy can be kept
    assert new_process() == (fresh, 4)
