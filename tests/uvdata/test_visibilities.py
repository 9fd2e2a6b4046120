"""Files that pyuvdata wrote, with a pulse that pyuvdata placed."""

import json
import tracemalloc

import numpy as np
import pytest
from astropy.coordinates import EarthLocation

import chirpline
from chirpline import InputError, sky
from chirpline.planning.plan import make_plan
from chirpline.testing import check_deployment
from chirpline_plugins.commands.correlate import correlate
from chirpline_plugins.commands.drafts import draft_deployment
from chirpline_plugins.commands.search import search
from chirpline_plugins.commands.simulation.recovery import UNSPACED_S, Recovery
from command_line import candidates
from command_line import chirpline as command
from gain_tables import START_JD, offline, pyuvdata  # noqa: F401
from scenes import PULSE, TRACKED, scene, write_scene

DUMP_S, HZ = 0.002, 1300e6 + 2e6 * np.arange(32)
CENTRE, PLACE = (70.0, 50.0), (70.06, 49.97)
SEARCH = {"dm_min": 100, "dm_max": 400, "radius_deg": 0.1, "min_width_s": DUMP_S, "max_width_s": 0.008}
NUMBERS = [1, 2, 4, 7, 8, 11]
FORMATS = ["uvh5", "uvfits", "ms"]


@pytest.fixture(autouse=True)
def writable_uvfits(monkeypatch):
    """pyuvdata 3.2 pads the names of a group's parameters, which astropy 8 then cannot find."""
    from astropy.io import fits

    made = fits.GroupData
    monkeypatch.setattr(
        fits, "GroupData", lambda *a, parnames, **k: made(*a, parnames=[n.strip() for n in parnames], **k)
    )


def observed(dumps=range(12), hz=HZ, products=(-5, -6), snr=0.0, centre=CENTRE, place=PLACE, **keys):
    """Noise, and a pulse of DM 250 at 0.15 s after the dump numbered 0. One antenna has no data."""
    site = EarthLocation.from_geodetic(-107, 34, 2000)
    local_m = np.random.default_rng(0).uniform(-1, 1, (7, 3)) * [300, 300, 5]
    telescope = pyuvdata.Telescope.new(
        name="test",
        instrument="test",
        location=site,
        antenna_numbers=[*NUMBERS, 12],
        antenna_positions=pyuvdata.utils.ECEF_from_ENU(local_m, center_loc=site)
        - [x.value for x in site.geocentric],
        antenna_names=[f"a{number}" for number in (*NUMBERS, 12)],
        antenna_diameters=np.full(7, 25.0),
        x_orientation="east",
        feeds=["x", "y"],
        mount_type="alt-az",
        update_from_known=False,
    )
    times_s = (np.array(dumps) + 0.5) * DUMP_S
    made = pyuvdata.UVData.new(
        freq_array=hz,
        polarization_array=np.array(products),
        times=START_JD + times_s / 86400,
        telescope=telescope,
        antpairs=[(p, q) for p in NUMBERS for q in NUMBERS if p <= q],
        do_blt_outer=True,
        empty=True,
        time_axis_faster_than_bls=False,
        integration_time=DUMP_S,
        update_telescope_from_known=False,
        **{"channel_width": 2e6} | keys,
    )
    if snr:
        made.phase(ra=np.radians(place[0]), dec=np.radians(place[1]), cat_name="pulse")
        profile = np.exp(
            -0.5 * ((times_s[:, None] - 0.15 - 4.148808e15 * 250 * (hz**-2 - 1363e6**-2)) / 0.002) ** 2
        )
        made.data_array += np.repeat(snr * profile / np.sqrt(30 * (profile**2).sum()), 21, axis=0)[..., None]
    made.phase(ra=np.radians(centre[0]), dec=np.radians(centre[1]), cat_name=f"field {centre[0]:g}")
    noise = np.random.default_rng(1).standard_normal((*made.data_array.shape, 2)).view(complex)[..., 0]
    made.data_array = (made.data_array + noise).astype(np.complex64)
    made.data_array[made.ant_1_array == made.ant_2_array] = 1000
    return made


def written(made, path):
    if path.suffix == ".ms":
        pytest.importorskip("casacore")
    getattr(made, f"write_{path.suffix[1:]}")(str(path), run_check=False)
    return path


def opened(*paths, **keys):
    deployment = chirpline.load_deployment({"source": {"kind": "visibilities", "files": list(paths), **keys}})
    source = deployment.open_source()
    return deployment.describe(source), source


def dumps_of(made):
    """What the source should give for a plain file: (time, baseline, channel, polarisation)."""
    return (
        made.data_array[made.ant_1_array != made.ant_2_array].reshape(made.Ntimes, 15, -1, made.Npols).conj()
    )


def searched(path, **tables):
    return chirpline.find_pulses(chirpline.load_deployment(path).changed({"search": SEARCH, **tables}))


def assert_is_the_pulse(found, place=PLACE):
    (pulse,) = found
    assert 0.85 * 50 < pulse.snr < 53 and pulse.dm == pytest.approx(250, abs=12)
    assert (pulse.mjd + 2400000.5 - START_JD) * 86400 == pytest.approx(0.15, abs=0.001)
    assert 3600 * sky.separation_deg((pulse.ra_deg, pulse.dec_deg), place) < 4  # the beam is 70 wide


@pytest.mark.parametrize("suffix", FORMATS)
def test_a_pulse_is_found_where_pyuvdata_put_it(tmp_path, suffix, caplog):
    assert_is_the_pulse(searched(written(observed(range(160), snr=50), tmp_path / f"sky.{suffix}")))
    assert not caplog.records


def test_drifting_data_are_searched_at_the_zenith_or_at_a_given_pointing(tmp_path, caplog):
    zenith = sky.to_icrs(0, 90, chirpline.Site(34, -107, 2000), START_JD - 2400000.5)
    place = zenith[0] + 0.05, zenith[1] - 0.03
    for at, tables in ((place, {}), (PLACE, {"pointing": TRACKED})):
        made = observed(range(160), snr=50, place=at)
        made.unproject_phase()
        assert_is_the_pulse(searched(written(made, tmp_path / f"{len(tables)}.uvh5"), **tables), at)
    az, el = sky.from_icrs(*CENTRE, chirpline.Site(34, -107, 2000), START_JD - 2400000.5)
    for sign in (1, -1):  # pyuvdata 3.2 mirrors the azimuth, and a later one may not
        made.phase(
            lon=np.radians(sign * az % 360),
            lat=np.radians(el),
            cat_type="driftscan",
            phase_frame="altaz",
            cat_name=str(sign),
        )
        if abs(np.degrees(made.phase_center_app_ra[0]) - CENTRE[0]) < 1:
            assert_is_the_pulse(searched(written(made, tmp_path / "fixed.uvh5")))
    assert (tmp_path / "fixed.uvh5").exists() and not caplog.records


@pytest.mark.parametrize("suffix", FORMATS)
def test_an_untidy_file_gives_the_dumps_of_a_tidy_one(tmp_path, suffix):
    """Windows with a gap, descending channels, shuffled and reversed baselines, and missing rows."""
    channels, dumps, rng = np.r_[20:32, 0:12], np.r_[0:5, 8:40], np.random.default_rng(3)
    made = observed(dumps, HZ[channels], (-1, -2, -3, -4), flex_spw_id_array=np.repeat([0, 1], 12))
    expected, valid = np.zeros((40, 15, 32, 2), np.complex64), np.zeros((40, 15, 32, 2))
    made.flag_array[:] = rng.random(made.flag_array.shape) < 0.05
    made.nsample_array[:] = 7
    made.nsample_array[21 * 6 : 21 * 7] = 3.5
    made.data_array[22, 3, 0] = np.nan
    made.flag_array[23] = True
    shares = made.copy()
    shares.data_array = made.nsample_array / 7 * ~made.flag_array * np.isfinite(made.data_array)
    valid[np.ix_(dumps, range(15), channels)] = dumps_of(shares)[..., :2]
    expected[np.ix_(dumps, range(15), channels)] = np.nan_to_num(dumps_of(made)[..., :2])
    made.select(blt_inds=np.delete(np.arange(made.Nblts), 23), run_check=False)
    made.conjugate_bls(np.flatnonzero(made.ant_1_array == 2))
    made.reorder_freqs(channel_order="-freq", run_check=False)
    made.reorder_blts(rng.permutation(made.Nblts), run_check=False)

    stream, source = opened(path := written(made, tmp_path / f"sky.{suffix}"))
    assert (stream.band, stream.feeds, stream.samples) == (chirpline.Band(1299e6, 64e6, 32), "rl", 40)
    assert stream.array.names == tuple(f"a{number}" for number in NUMBERS) and stream.sample_rate_hz == 500
    assert abs(stream.start_ns - 1_740_787_200 * 10**9) < 15_000
    block = source.read(0, 40)
    np.testing.assert_allclose(block.valid, valid, atol=1e-6)
    np.testing.assert_allclose(block.data, expected * valid, atol=1e-5)
    check_deployment(
        chirpline.load_deployment(path, ["search.dm_max=100", "search.radius_deg=0.1"]), "source"
    )
    assert opened(path, spectral_windows=[1])[0].band.channels == 12


def test_the_sign_follows_the_uvw_and_a_misfit_is_warned_of(tmp_path, caplog):
    made = observed()
    expected = dumps_of(made)
    made.data_array, made.uvw_array = made.data_array.conj(), -made.uvw_array
    assert np.array_equal(opened(written(made, tmp_path / "a.uvh5"))[1].read(0, 12).data, expected)
    assert not caplog.records
    made.data_array, made.uvw_array = made.data_array.conj(), 0 * made.uvw_array
    assert np.array_equal(opened(written(made, tmp_path / "b.uvh5"))[1].read(0, 12).data, expected)
    assert "its uvw do not fit" in caplog.text


def test_an_older_uvh5_file_of_integers(tmp_path):
    import h5py

    made = observed()
    made.data_array = np.round(1000 * made.data_array)
    made.write_uvh5(path := tmp_path / "old.uvh5", data_write_dtype=np.dtype([("r", "<i4"), ("i", "<i4")]))
    with h5py.File(path, "r+") as file:
        header = file["Header"]
        for name in ("phase_center_catalog", "phase_center_id_array", "flex_spw_id_array", "channel_width"):
            del header[name]
        header["phase_type"], header["channel_width"] = np.bytes_("phased"), 2e6
        header["phase_center_ra"], header["phase_center_dec"] = np.radians(CENTRE)
        for name in ("Header/freq_array", "Data/visdata", "Data/flags", "Data/nsamples"):
            file[name] = np.expand_dims(file.pop(name), 0 if "freq" in name else 1)
    stream, source = opened(path)
    assert stream.pointing == chirpline.Pointing(*CENTRE, tracked=True)
    assert np.array_equal(source.read(0, 12).data, dumps_of(made))


def test_a_measurement_set_with_either_sign_and_its_columns(tmp_path, caplog):
    tables, made = pytest.importorskip("casacore.tables"), observed()
    for flip in (False, True):
        made.write_ms(
            str(path := tmp_path / f"{flip}.ms"), flip_conj=flip, corrected_data=2 * made.data_array
        )
        with tables.table(str(path), readonly=False, ack=False) as table:
            table.removecols("WEIGHT_SPECTRUM")
            table.putcell("FLAG_ROW", 1, True)
        (expected := dumps_of(made))[0, 0] = 0
        assert np.array_equal(opened(path, column="CORRECTED_DATA")[1].read(0, 12).data, 2 * expected)
    assert not caplog.records
    assert (
        '"antennas": 6' in command("plan", path, "--set", "search.dm_max=100", "--json", cwd=tmp_path).stdout
    )
    assert np.array_equal(opened(path)[1].read(0, 12).data, expected) and "CORRECTED_DATA" in caplog.text


def test_files_join_along_time_and_frequency(tmp_path):
    made = observed(products=[-6])
    parts = [
        made.select(times=times, freq_chans=channels, inplace=False)
        for times in np.split(np.unique(made.time_array), 2)
        for channels in np.split(np.arange(32), 2)
    ]
    stream, source = opened(*(written(part, tmp_path / f"{n}.uvh5") for n, part in enumerate(parts[::-1])))
    assert stream.feeds == "y" and np.array_equal(source.read(0, 12).data, dumps_of(made))


def test_a_long_scan_keeps_its_true_dump_whatever_the_file_states(tmp_path):
    made = observed(np.r_[0:300, 700:1000], HZ[:2])
    made.integration_time[:] = 0.97 * DUMP_S
    stream, source = opened(written(made, tmp_path / "sky.uvh5"))
    assert stream.samples == 1000 and stream.duration_s == pytest.approx(2.0, abs=1e-5)
    assert np.array_equal(source.read(700, 300).data, dumps_of(made)[300:])


@pytest.mark.parametrize("suffix", FORMATS)
def test_pointings_and_pauses_make_scans(tmp_path, suffix):
    spans = [
        (range(8), CENTRE),
        (range(8, 20), (72.0, 51.0)),
        (range(20, 26), CENTRE),
        (range(9000, 9005), CENTRE),
    ]
    first, *others = (observed(dumps, centre=centre) for dumps, centre in spans)
    path = written(sum(others, first), tmp_path / f"sky.{suffix}")
    for number, (made, (_, centre)) in enumerate(zip([first, *others], spans, strict=True), 1):
        stream, source = opened(path, scan=number)
        assert (
            sky.separation_deg((stream.pointing.longitude_deg, stream.pointing.latitude_deg), centre) < 1e-5
        )
        assert np.array_equal(source.read(0, stream.samples).data, dumps_of(made))
    for keys in ({}, {"scan": 5}):
        with pytest.raises(InputError, match=r"4 scan\(s\): 1 'field 70', 2 'field 72'"):
            opened(path, **keys)
    assert draft_deployment([str(path)], None, []).tables["source"]["scan"] == 1


def test_search_takes_each_scan_and_accounts_for_missing_dumps(tmp_path):
    other = observed(range(-200, -40), centre=(72.0, 51.0))
    stray, out = observed([300, 301], centre=(60.0, 51.0)), tmp_path / "out"
    path = written(other + observed(np.r_[0:120, 130:200], snr=50) + stray, tmp_path / "sky.uvh5")
    with pytest.raises(chirpline.RunError, match=r"Scan 3 was not searched.* 2 dump\(s\) are too few"):
        search([str(path)], 400, out, radius_deg=0.1, settings=["runtime.workers=1", "sinks.plots=false"])
    (row,) = candidates(out)
    assert row["recording"] == "sky_scan2" and float(row["time_s"]) == pytest.approx(0.15, abs=0.001)
    (gap,) = json.loads((out / "sky_scan2/run.json").read_text())["unsearched"]
    assert (gap["start_s"], gap["end_s"]) == pytest.approx((0.24, 0.26))


def test_init_plan_and_completeness(tmp_path):
    path = written(observed(range(600)), tmp_path / "sky.uvh5")
    (tmp_path / "d.toml").write_text(draft_deployment([str(path)], None, []).as_toml(tmp_path))
    deployment = chirpline.load_deployment(tmp_path / "d.toml").changed({"search": SEARCH})
    plan = make_plan(deployment)
    assert plan["array"]["antennas"] == 6 and "voltages" in plan["methods"].pop("direct-tree")["reason"]
    assert all(method["predicted"]["post_ops_per_s"] > 0 for method in plan["methods"].values())
    recovery = Recovery(
        deployment.changed({"conditioning": {"inject": {"every_s": UNSPACED_S, "snr": [30, 60]}}}), 4
    )
    assert list(recovery.run())[-1] == 4 and not recovery.others
    assert all(0.65 < pulse["found"]["fourier-tree"]["snr"] / pulse["snr"] < 1 for pulse in recovery.pulses)


def test_bad_files_are_refused(tmp_path):
    def refused(message, *paths, **keys):
        with pytest.raises(InputError, match=message):
            opened(*paths, **keys)

    good = [written(observed(), tmp_path / f"good.{suffix}") for suffix in FORMATS[:2]]
    refused("repeats a baseline's dump", *good)
    refused("lacks a spectral window", good[0], spectral_windows=[3])
    for path in good:
        (cut := path.with_stem("cut")).write_bytes(path.read_bytes()[:40_000])
        refused(r"cut\.uv.* (cannot be read|ends before)", cut)
    refused("none of XX", written(observed(products=[-7, -8]), tmp_path / "cross.uvh5"))
    refused("not evenly spaced", written(observed(np.cumsum(np.tile([1, 1.5, 2.4], 9))), tmp_path / "t.uvh5"))
    windows = {"flex_spw_id_array": np.repeat([0, 1], 2), "channel_width": np.repeat([2e6, 4e6], 2)}
    refused("differ in channel width", written(observed(hz=HZ[[0, 1, 4, 6]], **windows), tmp_path / "w.uvh5"))
    (made := observed()).telescope.antenna_diameters = None
    with pytest.raises(InputError, match="do not give the dish diameter"):
        chirpline.find_pulses(
            chirpline.load_deployment(written(made, tmp_path / "d.uvh5"), ["search.dm_max=9"])
        )


def test_memory_does_not_grow_with_the_file(tmp_path):
    peaks = []
    for dumps in (200, 2000):
        path = written(observed(range(dumps), HZ), tmp_path / f"{dumps}.uvh5")
        tracemalloc.start()
        for _ in opened(path)[1].blocks(opened(path)[0], 100):
            pass
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.25 * peaks[0]


@pytest.mark.parametrize("pointing", [TRACKED, {}])
def test_searching_what_correlate_wrote_gives_the_candidates_of_the_voltages(tmp_path, pointing):
    methods = ["fourier-tree", "chirpolator", "chirpolator-subband", "chimageator"]
    pulses = [PULSE | {"snr": 60.0}, PULSE | {"time_s": 0.4, "dm": 30.0, "snr": 300.0, "bearing_deg": 200.0}]
    tables = scene(
        pointing=pointing,
        source={"duration_s": 0.6, "polarisations": 2, "pulses": pulses},
        search={"methods": methods},
    )
    correlate(write_scene(tmp_path, tables), 0.000256, tmp_path / "sky.uvh5")
    runs = [
        sorted(chirpline.find_pulses(deployment), key=lambda pulse: (pulse.method, pulse.time_s))
        for deployment in (
            chirpline.load_deployment(tables),
            chirpline.load_deployment(tmp_path / "sky.uvh5").changed({"search": tables["search"]}),
        )
    ]
    assert len(runs[0]) == 8
    for direct, correlated in zip(*runs, strict=True):
        assert correlated.snr == pytest.approx(direct.snr, rel=0.03)
        assert abs(correlated.mjd - direct.mjd) * 86400 < 0.001 and abs(correlated.dm - direct.dm) < 3
        assert (
            sky.separation_deg((correlated.ra_deg, correlated.dec_deg), (direct.ra_deg, direct.dec_deg))
            < 0.01
        )
