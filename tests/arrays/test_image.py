import json
from dataclasses import replace

import numpy as np
import pytest
import typer
from astropy import units
from astropy.coordinates import AltAz, EarthLocation, SkyCoord
from astropy.io import fits
from astropy.time import Time
from astropy.utils import iers
from astropy.wcs import WCS
from typer.testing import CliRunner

import chirpline
from chirpline import Block, InputError, sky
from chirpline_plugins.commands.image import image
from chirpline_plugins.commands.interferometry import imaging
from chirpline_plugins.commands.interferometry.imaging import make_image
from chirpline_plugins.sources.simulator import Simulator
from scenes import TRACKED, scene, write_scene

QUIET = {"pulses": [], "duration_s": 0.01}


def invoke(*arguments):
    application = typer.Typer()
    application.command()(image)
    return CliRunner().invoke(application, list(map(str, arguments)), catch_exceptions=False).stdout


def horizontal(place, time_s=0.0):
    """astropy's unit vector towards a place, at the scene's site."""
    site = EarthLocation(lat=34, lon=-107, height=2000)
    with iers.conf.set_temp("auto_download", False):
        seen = place.transform_to(AltAz(location=site, obstime=Time("2025-03-01") + time_s * units.s))
    north, east, up = seen.cartesian.xyz.value
    return np.array([east, north, up])


def record_plane_wave(monkeypatch, direction_at):
    """Replaces the simulator's voltages with narrow channels of a wave that is phased here."""

    def read(source, first, samples):
        stream, random = source.describe(), np.random.default_rng(first)
        directions = direction_at(stream.time_s(np.arange(first, first + samples)))
        leads_s = stream.array.positions_m @ directions / 299_792_458
        turns = leads_s[..., None] * stream.band.frequencies_hz + random.random(
            (samples, stream.band.channels)
        )
        parts = (20 * np.exp(2j * np.pi * turns))[..., None, None].view(float)
        return Block(np.rint(parts + random.normal(0, 10, parts.shape)).astype(np.int8), stream.axes, first)

    monkeypatch.setattr(Simulator, "read", read)


@pytest.mark.filterwarnings("ignore::astropy.wcs.FITSFixedWarning")
@pytest.mark.parametrize("pointing", [TRACKED, {"azimuth_deg": 0, "elevation_deg": 90}])
def test_files_put_a_source_where_astropy_does(tmp_path, monkeypatch, pointing):
    place = SkyCoord(58, 41, unit="deg")
    direction = horizontal(place)
    record_plane_wave(monkeypatch, lambda times_s: np.outer(direction, np.ones(len(times_s))))
    tables = scene(
        telescope={"name": "$_é^$", "dish_diameter_m": 2, "antennas": {"max_baseline_m": 60, "relief_m": 8}},
        pointing=pointing,
        source=QUIET | {"channels": 64, "centre_mhz": 100, "bandwidth_mhz": 12.8, "duration_s": 0.001},
    )
    path = write_scene(tmp_path, tables | {"search": {"radius_deg": 25}})
    peak = json.loads(invoke(path, "--json", "--out", tmp_path / "out"))["peak"]
    assert np.degrees(np.linalg.norm(sky.unit_vector(peak["az_deg"], peak["el_deg"]) - direction)) < 0.03
    assert place.separation(SkyCoord(peak["ra_deg"], peak["dec_deg"], unit="deg")).deg < 0.03
    pixels, header = fits.getdata(tmp_path / "out/image.fits", header=True)
    y, x = np.unravel_index(np.nanargmax(pixels), pixels.shape)
    assert WCS(header).world_to_pixel(place) == pytest.approx((x, y), abs=0.7)
    assert (tmp_path / "out/image.png").read_bytes().startswith(b"\x89PNG")
    with pytest.raises(InputError, match="--overwrite"):
        invoke(path, "--out", tmp_path / "out")


def test_a_long_recording_follows_the_turning_sky(monkeypatch):
    place = SkyCoord(70.3, 50.2, unit="deg")
    knots_s = np.linspace(0, 1000, 101)
    track = horizontal(place, knots_s)
    record_plane_wave(
        monkeypatch, lambda times_s: np.array([np.interp(times_s, knots_s, row) for row in track])
    )
    source = QUIET | {"duration_s": 1000, "bandwidth_mhz": 64e-6, "centre_mhz": 1000}
    made = make_image(
        chirpline.load_deployment(scene(pointing=TRACKED, source=source, conditioning={"excise": False}))
    )
    peak = made.peak()
    assert place.separation(SkyCoord(peak.ra_deg, peak.dec_deg, unit="deg")).deg < 0.002
    share = 20**2 / (20**2 + 2 * 10**2)  # of each antenna's power; so bright a source adds noise of its own
    assert peak.snr == pytest.approx(share * np.sqrt(2 * 28 * 64_000 / (1 + share**2)), rel=0.03)


def test_snr_is_the_radiometer_equation_despite_long_delays():
    source = QUIET | {"polarisations": 2, "steady": [{"power": 0.05, "offset_deg": 0.03, "bearing_deg": 70}]}
    tables = scene(
        telescope={"antennas": {"max_baseline_m": 5000}},
        source=source | {"bandwidth_mhz": 8, "duration_s": 0.004},
        search={"radius_deg": 0.05},
    )
    peak = make_image(chirpline.load_deployment(tables)).peak()
    assert peak.snr == pytest.approx(0.05 / 1.05 * np.sqrt(2 * 28 * 2 * 32_000), rel=0.05)
    assert sky.separation_deg((peak.az_deg, peak.el_deg), (40, 65)) == pytest.approx(0.03, abs=5e-4)


def test_noise_is_one_sigma_with_gaps_carriers_and_dead_antennas(monkeypatch):
    whole = Simulator.read

    def gappy(source, first, samples):
        block = whole(source, first, samples)
        valid = np.broadcast_to(np.arange(samples) < samples / 2, (16, samples))[..., None, None, None]
        return replace(block, data=block.data * valid, valid=valid)

    monkeypatch.setattr(Simulator, "read", gappy)
    source = QUIET | {
        "gain_spread": 0.4,
        "dead_antennas": [2],
        "carriers": [{"mhz": 330.015625, "power": 0.5}],
    }
    tables = scene(
        telescope={"antennas": {"count": 16}, "flag": ["ant05"]}, source=source, search={"radius_deg": 4}
    )
    made = make_image(chirpline.load_deployment(tables))
    assert made.antennas == 14
    assert np.nanstd(made.snr) == pytest.approx(1, abs=0.12)


def test_json_alone_writes_nothing(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    path = write_scene(tmp_path, scene(source=QUIET) | {"search": {}})
    assert invoke(path, "--json") == invoke(path, "--json")
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        (
            {"search": {"radius_deg": 80}, "telescope": {"antennas": {"max_baseline_m": 1e5}}},
            "search.radius_deg",
        ),
        ({"pointing": {"ra_deg": 0, "dec_deg": -80}}, "below the horizon"),
        ({"telescope": {"antennas": {"count": 1}}}, "at least two antennas"),
        ({"source": QUIET | {"dead_antennas": list(range(7))}}, "No two antennas have data"),
    ],
)
def test_refusals(changes, cause):
    with pytest.raises(InputError, match=cause):
        make_image(chirpline.load_deployment(scene(**changes)))


def test_the_size_of_the_lag_tables_does_not_matter(monkeypatch):
    deployment = chirpline.load_deployment(scene(source=QUIET))
    whole = make_image(deployment).snr
    monkeypatch.setattr(imaging, "_LAG_TABLE_VALUES", 64)
    np.testing.assert_allclose(make_image(deployment).snr, whole, atol=1e-4)


@pytest.mark.parametrize("site", [{}, {"latitude_deg": 34.25, "longitude_deg": -107.64}])
def test_the_sun_in_one_sample_of_a_real_station(real_files, site):
    tables = {
        "telescope": {"antennas": str(real_files / "voltages/lwana-ssmif-20240513.txt"), **site},
        "pointing": {"azimuth_deg": 0, "elevation_deg": 90},
        "source": {"kind": "lwa", "files": [str(real_files / "voltages/lwana_tbx.dat")]},
        "search": {"radius_deg": 70},
    }
    peak = make_image(chirpline.load_deployment(tables)).peak()
    assert sky.separation_deg((peak.az_deg, peak.el_deg), (109.7, 65.3)) < 1.5
    assert peak.snr > 6
