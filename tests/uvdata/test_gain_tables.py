"""Other software's tables mean to us what they mean to pyuvdata's `uvcalibrate`."""

from dataclasses import replace

import numpy as np
import pytest

import chirpline
from chirpline import InputError
from chirpline.arrays.calibration import check_calibration
from chirpline.pipeline.scans import during, make_scan
from gain_tables import NAMES, START_JD, new_table, offline, pyuvdata, random_phases, saved  # noqa: F401
from scenes import PULSE, scene

CHANNELS_HZ = 329e6 + (np.arange(16) + 0.5) * 125e3
BANDPASS = {"freq_array": CHANNELS_HZ}
WIDE = {"wide_band": True, "freq_range": np.array([[329e6, 331e6]])}
MJD = START_JD - 2400000.5


def load(files, source=None, **tables):
    source = {"polarisations": 2, **(source or {})}
    return chirpline.load_deployment(scene(telescope={"calibration": files}, source=source, **tables))


def response(files, time_s=0.0, frequencies_hz=CHANNELS_HZ):
    return load(files).array.calibration.response(frequencies_hz, MJD + time_s / 86400)


def warnings(files, **source):
    return " ".join(check_calibration(load(files, source).open_source().describe()))


@pytest.mark.parametrize(
    ("name", "convention", "keys"),
    [
        ("b.calh5", "divide", BANDPASS),
        ("b.calh5", "multiply", BANDPASS | {"jones": (-6, -5)}),
        ("b.calfits", "multiply", BANDPASS),
        ("descending.calh5", "divide", BANDPASS),
        ("bandpass.B0", "divide", BANDPASS),
        ("g.calh5", "multiply", WIDE),
        ("gains.G1", "divide", WIDE),
        ("k.calh5", "multiply", WIDE | {"cal_type": "delay"}),
        ("k.calfits", "divide", WIDE | {"cal_type": "delay"}),
        ("delays.K0", "divide", WIDE | {"cal_type": "delay"}),
    ],
)
def test_a_table_undoes_what_uvcalibrate_undoes(tmp_path, name, convention, keys):
    table, rng = new_table(["spare", *NAMES[::-1]], convention=convention, **keys), np.random.default_rng(2)
    if table.cal_type == "delay":
        table.delay_array = rng.integers(-2000, 2000, table.delay_array.shape) * 1e-9
    else:
        table.gain_array = random_phases(table).gain_array * rng.uniform(0.5, 2, table.gain_array.shape)
    table.flag_array = rng.random(table.flag_array.shape) < 0.1
    table.flag_array[3, 0, 0, 1] = True
    stored = table.copy()
    if name.startswith("descending"):
        stored.reorder_freqs(channel_order="-freq")
    factors = response(saved(stored, tmp_path / name))

    first, second = np.triu_indices(8, 1)
    numbers = dict(zip(table.telescope.antenna_names, table.telescope.antenna_numbers, strict=True))
    seen = (factors[first].conj() * factors[second]).astype(complex)
    data = pyuvdata.UVData.new(
        freq_array=CHANNELS_HZ,
        polarization_array=[-5, -6],
        times=np.array([START_JD]),
        integration_time=1.0,
        telescope=table.telescope,
        antpairs=[(numbers[NAMES[p]], numbers[NAMES[q]]) for p, q in zip(first, second, strict=True)],
        do_blt_outer=True,
        data_array=seen.copy(),
        update_telescope_from_known=False,
    )
    pyuvdata.utils.uvcalibrate(data, table)
    assert np.array_equal(data.flag_array, seen == 0) and 0 < data.flag_array.mean() < 0.6
    np.testing.assert_allclose(data.data_array[seen != 0], 1, atol=1e-4)


def test_casa_refers_a_delay_to_its_windows_frequency_and_tables_multiply(tmp_path):
    """CASA's K term is exp(2 pi j delay (frequency - REF_FREQUENCY)), and its signs are ours."""
    tables = pytest.importorskip("casacore.tables")
    windows = {"wide_band": True, "freq_range": np.array([[329e6, 329.5e6], [329.5e6, 331e6]])}
    delays = new_table(cal_type="delay", **windows)
    delays_ns = np.random.default_rng(3).integers(-900, 900, (8, 2, 1, 2))
    delays.delay_array = delays_ns * 1e-9
    files = [
        saved(delays, tmp_path / "own.K"),
        saved(random_phases(new_table(**BANDPASS)), tmp_path / "own.B"),
    ]
    with tables.table(files[0], readonly=False, ack=False) as main:
        for keyword in main.keywordnames():
            if keyword.startswith("pyuvdata"):
                main.removekeyword(keyword)
    with tables.table(f"{files[0]}/SPECTRAL_WINDOW", readonly=False, ack=False) as rows:
        rows.putcol("REF_FREQUENCY", np.array([329.1e6, 329.7e6]))
    with tables.table(files[1], ack=False) as main:
        bandpass = main.getcol("CPARAM")[1::2]  # the even numbers are no antennas
    window = (CHANNELS_HZ > 329.5e6).astype(int)
    away_hz = CHANNELS_HZ - np.array([329.1e6, 329.7e6])[window]
    expected = np.exp(2j * np.pi * 1e-9 * delays_ns[:, window, 0] * away_hz[:, None]) * bandpass
    np.testing.assert_allclose(response(files), expected, atol=1e-4)


def test_a_bandpass_gives_up_its_delay_and_so_serves_finer_channels(tmp_path):
    table, delays_s = new_table(**BANDPASS), np.linspace(-3e-6, 3e-6, 8)[:, None, None]
    table.gain_array[:] = np.exp(2j * np.pi * delays_s * CHANNELS_HZ[:, None])[..., None]
    file, fine_hz = saved(table, tmp_path / "b.calh5"), np.linspace(329e6, 331e6, 101)
    np.testing.assert_allclose(load(file).array.calibration.delays_s, delays_s[:, 0] * [1, 1], atol=1e-11)
    expected = np.exp(-2j * np.pi * delays_s * fine_hz[:, None]) * [1, 1]
    np.testing.assert_allclose(response(file, 0, fine_hz), expected, atol=1e-3)


def test_each_time_takes_the_nearest_solution_that_its_window_has(tmp_path):
    windows = {"wide_band": True, "freq_range": np.array([[329e6, 330e6], [330e6, 331e6]])}
    table = random_phases(new_table(times_s=[[-100, 60], [60, 70], [90, 95]], **windows))
    table.flag_array[:, 1, 1] = table.flag_array[3, 0, 1] = True
    file = saved(table, tmp_path / "g.calh5")
    for time_s, solutions in [(-500, [0, 0]), (59, [0, 0]), (61, [1, 2]), (79, [1, 2]), (81, [2, 2])]:
        expected = (table.gain_array.conj() * ~table.flag_array)[:, [0, 1], solutions]
        np.testing.assert_allclose(response(file, time_s, CHANNELS_HZ[[0, -1]]), expected, atol=1e-6)

    stream = load(file).open_source().describe()
    sent = during(make_scan(1, stream.pointing, stream.array.calibration), stream).array.calibration
    for kept in (sent, sent.sampled(CHANNELS_HZ, MJD)):
        np.testing.assert_allclose(kept.response(CHANNELS_HZ, MJD), response(file), atol=1e-6)


def test_a_search_follows_the_solutions_as_they_change(tmp_path):
    """The voltages are made with each solution in a table of its own, and joined."""
    table = random_phases(new_table(times_s=[[-1, 0.3], [0.3, 2]], **WIDE))
    table.flag_array[2, 0, 0] = table.flag_array[5, 0, 1] = True
    source = {"duration_s": 0.6, "polarisations": 1, "pulses": [PULSE, PULSE | {"time_s": 0.45}]}
    both = load(saved(table, tmp_path / "both.calh5"), source, refine={})
    halves = [
        table.select(time_range=[span.mean(), span.mean() + 1e-7], inplace=False) for span in table.time_range
    ]
    alone = [load(saved(half, tmp_path / f"{n}.calh5"), source, refine={}) for n, half in enumerate(halves)]
    made = [each.open_source() for each in alone]
    for each in made:
        each.describe()
    voltages = np.concatenate([each.read(n * 600_000, 600_000).data for n, each in enumerate(made)], axis=1)

    class Joined(both.source.plugin):
        def read(self, first, samples):
            return chirpline.Block(voltages[:, first : first + samples], chirpline.VoltageStream.axes, first)

    for each in (both, *alone):
        each.source = replace(each.source, plugin=Joined)
    found = chirpline.find_pulses(both)
    expected = [max(chirpline.find_pulses(each), key=lambda pulse: pulse.snr) for each in alone]
    assert [each.time_s for each in expected] == pytest.approx([0.15, 0.45], abs=0.002)
    assert [each.snr for each in found] == pytest.approx([each.snr for each in expected], rel=0.05)
    refined = [[each.columns["refined_snr"] for each in pulses] for pulses in (found, expected)]
    assert refined[0] == pytest.approx(refined[1], rel=0.05)


def test_warnings(tmp_path, caplog):
    assert not warnings(saved(new_table(times_s=[-9e5, 3600], **BANDPASS), tmp_path / "good.calh5"))
    assert "another day, 3.0 days" in warnings(
        saved(new_table(times_s=[-259200], **WIDE), tmp_path / "a.calh5")
    )
    part = saved(new_table(NAMES[1:], jones=[-6], freq_array=CHANNELS_HZ[:12]), tmp_path / "part.calh5")
    assert "covers only 75% of the band" in warnings(part) and "only one polarisation" in caplog.text
    assert "no solution for ant00" in caplog.text
    used = response(part) != 0
    assert used[1:, :12, 1].all() and used.sum() == 7 * 12
    with pytest.raises(InputError, match="covers none of the band"):
        warnings(part, centre_mhz=400.0)


def test_bad_tables_are_refused(tmp_path):
    good = saved(new_table(**BANDPASS), tmp_path / "good.calh5")
    (tmp_path / "cut.calh5").write_bytes((tmp_path / "good.calh5").read_bytes()[:5000])
    np.savez(
        tmp_path / "own.npz",
        format="chirpline-calibration",
        version=1,
        names=NAMES,
        delays_s=np.zeros((8, 1)),
    )
    for files, cause in [
        (str(tmp_path / "cut.calh5"), "cut.calh5: pyuvdata cannot read it"),
        (saved(new_table("abcdefgh", **WIDE), tmp_path / "names.calh5"), "lacks 8 .* like 'a'"),
        (saved(new_table(jones=[-7, -8], **WIDE), tmp_path / "d.calh5"), "not leakages"),
        ([good, str(tmp_path / "own.npz")], "Put it first"),
        (str(tmp_path), "nor a calh5"),
    ]:
        with pytest.raises(InputError, match=cause):
            load(files)
