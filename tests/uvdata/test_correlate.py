"""What `chirpline correlate` writes is judged by pyuvdata, and its gains come back."""

from dataclasses import replace

import numpy as np
import pytest

import chirpline
from chirpline import InputError, sky
from chirpline_plugins.commands.correlate import Feeds, correlate
from chirpline_plugins.commands.interferometry import uv_files
from chirpline_plugins.commands.interferometry.imaging import make_image
from chirpline_plugins.sources.simulator import Simulator
from gain_tables import NAMES, START_JD, new_table, offline, pyuvdata, saved  # noqa: F401
from scenes import PULSE, TRACKED, scene, truth, write_scene

STEADY = {"duration_s": 0.05, "polarisations": 2, "pulses": [], "steady": [{"power": 0.3}]}
FAULTS = {"delay_error_s": 1e-6, "phase_error_deg": 180, "fault_seed": 4}


def correlated(folder, tables, dump_s=0.01, **options):
    correlate(write_scene(folder, tables), dump_s, folder / "sky.uvh5", overwrite=True, **options)
    return pyuvdata.UVData.from_file(folder / "sky.uvh5", strict_uvw_antpos_check=True)


def coherence(data):
    means = (
        (data.data_array * data.nsample_array)
        .reshape(data.Ntimes, data.Nbls, -1, data.Npols)
        .mean(axis=(0, 2))
    )
    return means.real.sum() / abs(means).sum()


@pytest.mark.parametrize("pointing", [TRACKED, {}])
def test_pyuvdata_finds_a_source_where_it_is(tmp_path, pointing):
    """On baselines of up to 10,000 wavelengths, where an arcsecond turns the phase by 0.3 radians."""
    place = {"offset_deg": 0.05, "bearing_deg": 60.0}
    tables = scene(
        telescope={"antennas": {"max_baseline_m": 9000, "relief_m": 30}},
        pointing=pointing,
        source=STEADY | {"steady": [{"power": 0.3, **place}]},
    )
    marked = chirpline.load_deployment(tables).changed(
        {"source": {"pulses": [PULSE | place | {"time_s": 0.025}]}}
    )
    (source,), data = truth(marked), correlated(tmp_path, tables)
    assert coherence(data) < 0.3
    data.phase(ra=np.radians(source.ra_deg), dec=np.radians(source.dec_deg), cat_name="source")
    assert coherence(data) > 0.995


def test_times_flags_and_weights_of_a_file_written_in_parts(tmp_path, monkeypatch):
    whole = Simulator.read

    def with_a_gap(source, first, samples):
        block, places = whole(source, first, samples), first + np.arange(samples)
        valid = np.ones((8, samples, 1, 1, 1), bool)
        valid[2, (places >= 48_000) & (places < 88_000)] = False  # from 1.5 dumps to 2.75
        valid[3, (places >= 16_000) & (places < 80_000)] = False
        return replace(block, data=block.data * valid, valid=valid)

    monkeypatch.setattr(Simulator, "read", with_a_gap)
    monkeypatch.setattr(uv_files, "_PART_ROWS", 2 * 28)
    tables = scene(
        telescope={"flag": ["ant07"]},
        pointing=TRACKED,
        source=STEADY | {"duration_s": 0.072},
        conditioning={"channels": 32},
        runtime={"block_samples": 1},
    )
    data = correlated(tmp_path, tables, 0.016, feeds=Feeds.CIRCULAR)
    assert data.get_pols() == ["rr", "ll"] and list(data.telescope.antenna_names) == NAMES
    np.testing.assert_allclose(
        (np.unique(data.time_array) - START_JD) * 86400, 0.008 + 0.016 * np.arange(5), atol=4e-5
    )
    np.testing.assert_allclose(data.integration_time, 0.016)
    np.testing.assert_allclose(data.freq_array, 329e6 + (np.arange(32) + 0.5) * 62500)
    for pair, shares in {(0, 1): [1, 1, 1, 1], (0, 2): [1, 0.5, 0.25, 1], (2, 3): [0.5, 0, 0.25, 1]}.items():
        assert abs(data.get_nsamples(pair) - np.array([*shares, 0.5])[:, None, None]).max() < 0.005
    assert np.array_equal(data.flag_array, data.nsample_array == 0)
    assert data.get_flags(0, 7).all() and data.get_flags(2, 3)[1].all() and not data.get_flags(0, 2).any()
    # The source's share of the power, however much of a dump had data.
    assert data.get_data(0, 2).mean(axis=(1, 2)) == pytest.approx([0.3 / 1.3] * 5, abs=0.025)
    stream = chirpline.load_deployment(tables).open_source().describe()
    west, north, depth = sky.baselines_s(stream, 0.072).T * sky.LIGHT_M_PER_S
    np.testing.assert_allclose(data.uvw_array[-28:], np.transpose([west, -north, -depth]), atol=0.02)


def test_gains_that_focus_the_visibilities_focus_the_voltages(tmp_path):
    """The antenna table has cable delays of its own, which neither step may take out twice."""
    positions_m = chirpline.load_deployment(scene()).array.positions_m
    rows = [
        f"{name},{e},{n},{u},{70 * k}"
        for k, (name, (e, n, u)) in enumerate(zip(NAMES, positions_m, strict=True))
    ]
    (tmp_path / "antennas.csv").write_text("\n".join(["name,east_m,north_m,up_m,delay_ns", *rows]))
    telescope = {"antennas": str(tmp_path / "antennas.csv")}
    data = correlated(tmp_path, scene(telescope=telescope, pointing=TRACKED, source=STEADY | FAULTS))
    assert coherence(data) < 0.5

    matrices = np.zeros((data.Nfreqs, 2, 8, 8), complex)
    for first, second in data.get_antpairs():
        matrices[..., first, second] = data.get_data(first, second)[:-1].mean(axis=0)
    table = new_table(times_s=[[0, 1]], freq_array=data.freq_array)
    table.gain_array = np.linalg.eigh(matrices, UPLO="U")[1][..., -1].transpose(2, 0, 1)[:, :, None]
    table.gain_array *= table.gain_array[0].conj()
    assert coherence(pyuvdata.utils.uvcalibrate(data, table, inplace=False)) > 0.999

    def peak(source, **keys):
        tables = scene(telescope=telescope | keys, pointing=TRACKED, source=STEADY | {"seed": 7} | source)
        return make_image(chirpline.load_deployment(tables)).peak()

    perfect, solved = peak({}), peak(FAULTS, calibration=saved(table, tmp_path / "gains.calh5"))
    assert solved.snr == pytest.approx(perfect.snr, rel=0.02) and peak(FAULTS).snr < 0.7 * perfect.snr
    assert sky.separation_deg((solved.ra_deg, solved.dec_deg), tuple(TRACKED.values())) < 0.003


def test_the_smallest_file(tmp_path):
    telescope = {"name": "Nançay", "antennas": {"count": 2}}
    data = correlated(tmp_path, scene(telescope=telescope, source=STEADY | {"polarisations": 1}), dump_s=10)
    assert data.data_array.shape == (1, 64, 1) and data.telescope.name == r"Nan\xe7ay"
    assert data.integration_time == pytest.approx([0.05], abs=1e-4) and data.nsample_array.min() > 0.99


@pytest.mark.parametrize(
    ("dump_s", "name", "cause"),
    [
        (0, "a.uvh5", "at least"),
        (np.nan, "a.uvh5", "at least"),
        (1e-4, "a.uvh5", "than a spectrum"),
        (1, "a.ms", ".uvh5"),
    ],
)
def test_bad_arguments_are_refused(tmp_path, dump_s, name, cause):
    path = write_scene(tmp_path, scene(conditioning={"channels": 1024}))
    with pytest.raises(InputError, match=cause):
        correlate(path, dump_s, tmp_path / name)
    assert list(tmp_path.iterdir()) == [path]
