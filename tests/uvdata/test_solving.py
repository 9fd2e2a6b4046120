"""`chirpline calibrate` and `chirpline image` on visibilities, and the calh5 files that go between them."""

import json

import numpy as np
import pytest

import chirpline
from chirpline import InputError, sky
from chirpline_plugins.commands.calibrate import calibrate
from chirpline_plugins.commands.correlate import correlate
from chirpline_plugins.commands.image import image
from gain_tables import START_JD, new_table, offline, pyuvdata  # noqa: F401
from scenes import TRACKED, scene, write_scene

FAULTS = {"delay_error_s": 1e-6, "phase_error_deg": 180, "fault_seed": 4}
STEADY = {"duration_s": 0.048, "polarisations": 2, "pulses": [], "steady": [{"power": 0.1}]}
BURST_DEG = 82.994578, 33.147924  # FRB 20121102A by VLBI (Marcote et al. 2017)


@pytest.fixture
def peak(capsys):
    def imaged(path, **options):
        capsys.readouterr()
        image(path, as_json=True, **options)
        return json.loads(capsys.readouterr().out)["peak"]

    return imaged


def observed(folder, **source):
    path = write_scene(folder, scene(pointing=TRACKED, source=STEADY | source))
    correlate(path, 0.008, folder / "sky.uvh5")
    return path, folder / "sky.uvh5"


def test_gains_from_voltages_or_visibilities_focus_both(tmp_path, peak):
    calibrator = observed(tmp_path / "calibrator", **FAULTS)
    north = {"seed": 5, "steady": [{"power": 0.01, "offset_deg": 0.3, "bearing_deg": 0}]}
    target, perfect = (
        observed(tmp_path / "target", **FAULTS, **north),
        observed(tmp_path / "perfect", **north),
    )
    best = peak(perfect[0])["snr"]
    for solved_on, name in zip((*calibrator, calibrator[1]), ("a.calh5", "b.calh5", "c.npz"), strict=True):
        calibrate(solved_on, tmp_path / name)
        for each in target:
            found = peak(each, calibration=[tmp_path / name], radius_deg=0.8)
            assert found["snr"] == pytest.approx(best, rel=0.06)
            assert sky.separation_deg((found["ra_deg"], found["dec_deg"]), (70, 50.3)) < 0.01
    assert peak(target[1], radius_deg=0.8)["snr"] < 0.7 * best

    # A delay that is not taken out before the FFT costs a baseline its share of a spectrum's length.
    source = chirpline.load_deployment(calibrator[0]).open_source()
    source.describe()
    early, late = source.signal_paths().delays_s[np.array(np.triu_indices(8, 1))]
    for name in ("a.calh5", "b.calh5"):
        data = pyuvdata.UVData.from_file(calibrator[1])
        pyuvdata.utils.uvcalibrate(data, pyuvdata.UVCal.from_file(tmp_path / name))
        kept = 1 - abs(early - late).mean() * data.channel_width[0]
        assert data.data_array.mean() == pytest.approx(kept * 0.1 / 1.1, rel=0.03)
    with pytest.raises(InputError, match="no significant source"):
        calibrate(observed(tmp_path / "empty", steady=[])[1], tmp_path / "none.calh5")


def test_calh5_keeps_delays_that_turn_many_times_in_a_channel(tmp_path):
    tables = scene(source=STEADY | FAULTS | {"delay_error_s": 40e-6, "dead_antennas": [2]})
    calibrate(write_scene(tmp_path, tables), tmp_path / "long.calh5")
    source = chirpline.load_deployment(tables).open_source()
    source.describe()
    tables["telescope"]["calibration"] = str(tmp_path / "long.calh5")
    solved = chirpline.load_deployment(tables).array.calibration
    assert np.flatnonzero(solved.flagged.any(axis=1)).tolist() == [2]
    errors_s = np.delete(solved.delays_s - source.signal_paths().delays_s, 2, axis=0)
    assert np.ptp(errors_s, axis=0).max() < 50e-9


def test_the_vla_burst_images_where_vlbi_puts_it(real_files, peak):
    """pyuvdata, phased to that place, gives an S/N of 245."""
    file = real_files / "visibilities/vla_frb121102.uvh5"
    found = peak(file, calibration=[file.with_suffix(".calh5")], radius_deg=0.045)
    assert 3600 * sky.separation_deg((found["ra_deg"], found["dec_deg"]), BURST_DEG) < 1
    assert found["snr"] == pytest.approx(245, rel=0.15)


def test_solving_on_the_vla_burst_gives_the_observatorys_phases(real_files, tmp_path):
    file = real_files / "visibilities/vla_frb121102.uvh5"
    calibrate(file, tmp_path / "own.calh5", ra_deg=BURST_DEG[0], dec_deg=BURST_DEG[1])
    ours, theirs = (
        pyuvdata.UVCal.from_file(path) for path in (tmp_path / "own.calh5", file.with_suffix(".calh5"))
    )
    assert not ours.flag_array.any()
    bright = ours.freq_array > 3e9
    agreement = abs(np.sign(ours.gain_array * theirs.gain_array.conj())[:, bright].mean(axis=0))
    assert agreement.mean() > 0.9


@pytest.mark.parametrize(("dumps", "noise"), [(1, 0.0), (1, 0.3), (12, 1.0)])
def test_spectral_windows_with_phases_of_their_own_and_a_hole_between(tmp_path, dumps, noise):
    rng, first, second = np.random.default_rng(6), *np.triu_indices(8, 1)
    windows = np.repeat([0, 1, 2, 4, 5, 6], 32)
    frequencies_hz = 1.3e9 + 1e6 * (32 * windows + np.arange(192) % 32)
    turns = rng.random((8, 7, 2))[:, windows] + rng.normal(0, 30e-9, (8, 1, 2)) * frequencies_hz[:, None]
    gains = np.exp(2j * np.pi * turns) * rng.uniform(0.3, 3, (8, 1, 2))
    seen = 1 + noise * rng.standard_normal((dumps, 28, 192, 2, 2)).view(complex)[..., 0]
    seen = (seen * gains[first] * gains[second].conj()).reshape(-1, 192, 2)
    flags = rng.random(seen.shape) < 0.05
    pyuvdata.UVData.new(
        freq_array=frequencies_hz,
        channel_width=1e6,
        flex_spw_id_array=windows,
        polarization_array=[-5, -6],
        times=START_JD + np.arange(dumps) / 86400,
        integration_time=1.0,
        telescope=new_table(freq_array=frequencies_hz, channel_width=1e6).telescope,
        antpairs=2 * np.transpose([first, second]) + 1,
        do_blt_outer=True,
        time_axis_faster_than_bls=False,
        data_array=np.where(flags, 1e6, seen),
        flag_array=flags,
        update_telescope_from_known=False,
    ).write_uvh5(tmp_path / "zenith.uvh5")
    up_m = (
        chirpline.load_deployment(tmp_path / "zenith.uvh5").open_source().describe().array.positions_m[:, 2]
    )
    calibrate(tmp_path / "zenith.uvh5", tmp_path / "own.calh5")
    solved = pyuvdata.UVCal.from_file(tmp_path / "own.calh5")
    solved.select(frequencies=frequencies_hz)
    # The file is not phased, so a source at the zenith would have shown the antennas' heights.
    heights = np.exp(2j * np.pi * np.outer(up_m, frequencies_hz) / sky.LIGHT_M_PER_S)[..., None]
    assert abs(np.sign(solved.gain_array[:, :, 0] / (gains * heights)).mean(axis=0)).mean() > 0.97
