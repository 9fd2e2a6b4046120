"""Each table format, written in its legal variants from a known station, gives that station back."""

import contextlib
import io
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits

from chirpline import InputError
from chirpline.arrays.telescope import TelescopeOptions, load_array
from chirpline.core.options import validate

LIGHT = 299_792_458.0
SITE = {"latitude_deg": -30.0, "longitude_deg": 21.0, "dish_diameter_m": 12.0}
COUNT = 4
POSITIONS = np.array([[900, 2, 0.5], [930, -4, 0], [910, 40.25, 1], [880, 20, -1]])
SEEDS = range(25)


@pytest.fixture
def load(tmp_path):
    def loaded(content, **keys):
        (path := tmp_path / "table").write_bytes(content if isinstance(content, bytes) else content.encode())
        return load_array(validate(TelescopeOptions, {"antennas": str(path), **keys}, "telescope"), Path())

    return loaded


def scattered(random):
    return (random.uniform(-500, 500, (COUNT, 3)) * [1, 1, 0.01]).round(2)


def ssmif(*more, positions=POSITIONS, stands=COUNT):
    places = [
        f"STD_L{a}[{n}] {x:+}" for n, row in enumerate(positions, 1) for a, x in zip("XYZ", row, strict=True)
    ]
    return "\n".join(["GEO_N +34.5", "GEO_E -107.25", f"N_STD {stands}", *places, *more])


def metafits(positions=POSITIONS, lengths=("EL_30",) * 2 * COUNT, rows=range(2 * COUNT), flags=0, **keys):
    rows = np.array(rows)
    tiles = rows // 2
    columns = {
        "Antenna": ("I", tiles),
        "TileName": ("8A", [f"Tile{90 - tile}" for tile in tiles]),
        "Pol": ("A", np.array(["X", "Y"])[rows % 2]),
        "Flag": ("I", np.broadcast_to(flags, 2 * COUNT)[rows]),
        "Length": ("14A", np.array(lengths)[rows]),
        "North": ("E", positions[tiles, 1]),
        "East": ("E", positions[tiles, 0]),
        "Height": ("E", positions[tiles, 2] + 377.827),
    }
    table = [fits.Column(name, form, array=cells) for name, (form, cells) in columns.items()]
    units = [fits.PrimaryHDU(header=fits.Header(keys)), fits.BinTableHDU.from_columns(table, name="TILEDATA")]
    fits.HDUList(units).writeto(file := io.BytesIO())
    return file.getvalue()


@pytest.mark.parametrize("seed", SEEDS)
def test_an_ssmif_in_any_wiring(load, seed):
    random = np.random.default_rng(seed)
    positions, lengths_m = scattered(random), random.uniform(20, 300, 2 * COUNT).round(2)
    stand_of_pair, pair_on_input = random.permutation(COUNT), random.permutation(COUNT)
    dipoles = (2 * pair_on_input[:, None] + [0, 1]).ravel()
    cables = random.permutation(2 * COUNT + 2)[: 2 * COUNT]  # two are spares
    part, width = random.choice(["SNAP", "ROACH", "DP1"]), random.choice([2, 4, 8])
    # Only what differs from the straight wiring needs a line.
    lines = [f"N_{part} {8 // width}", f"N_{part}CH {width}", f"N_RPD {2 * COUNT + 2}", "RPD_VF 50 # all"]
    lines += [
        f"{part}_ANT[{n // width + 1}][{n % width + 1}] {d + 1}" for n, d in enumerate(dipoles) if d != n
    ]
    lines += [f"ANT_STD[{d + 1}]\t{stand_of_pair[d // 2] + 1}" for d in range(2 * COUNT)]
    lines += [f"RPD_ANT[{cable + 1}] 0" for cable in set(range(2 * COUNT + 2)) - set(cables)]
    lines += [f"RPD_ANT[{cable + 1}] {d + 1}" for d, cable in enumerate(cables) if cable != d]
    lines += [f"RPD_LENG[{cable + 1}]  {lengths_m[d]}" for d, cable in enumerate(cables)]
    text = ssmif("RPD_VF[1] 99", *random.permutation(lines), "OUR_OWN_KEY x", positions=positions)
    array = load(text.replace("\n", random.choice(["\n", "\r\n", "\n\n# a note\n"])))
    stands = stand_of_pair[pair_on_input]
    assert array.names == tuple(str(stand + 1) for stand in stands)
    assert (array.positions_m == positions[stands]).all() and not array.calibration.flagged.any()
    assert array.calibration.delays_s.ravel() == pytest.approx(2 * lengths_m[dipoles] / LIGHT, rel=1e-9)


@pytest.mark.parametrize(
    ("lines", "inputs"),
    [
        (["FEE_STAT[2] 1"], [2, 3]),
        (["FEE_STAT[2] 2"], []),
        (["FEE_STAT[1] 0", "FEE_ANT2[1] 6", "FEE_ANT2[3] 2"], [0, 5]),
        (["N_FEE 3"], [6, 7]),
        (["RPD_STAT[1] 1", "RPD_ANT[1] 4", "RPD_ANT[4] 1"], [3]),
        (["RPD_ANT[5] -5"], [4]),
        (["SEP_STAT[2] 1"], [1]),
        (["N_ARB 2", "N_ARBCH 4", "ARB_STAT[2][3] 1"], [6]),
        (["N_ROACH 4", "N_ROACHCH 2", "ROACH_STAT[2][1] 1"], [2]),
        (["N_SNAPCH 4", "SNAP_ANT[1][3] 0", "SNAP_ANT[1][4] 0"], [2, 3]),
        (["ANT_ORIE[3] 1", "ANT_ORIE[4] 0"], [2, 3]),
        (["N_SNAPCH 4", "SNAP_ANT[1][1] 2", "SNAP_ANT[1][2] 1"], [0, 1]),
    ],
)
def test_an_input_is_as_good_as_its_worst_part(load, lines, inputs):
    array = load(ssmif(*lines))
    assert np.flatnonzero(array.calibration.flagged).tolist() == inputs
    assert (array.positions_m == POSITIONS).all()


def test_wiring_that_cannot_be_followed_is_refused(load):
    with pytest.raises(InputError, match="DP1_ANT does not put each dipole once"):
        load(ssmif("N_DP1CH 4", "DP1_ANT[1][1] 5"))
    with pytest.raises(InputError, match="ANT_STD"):
        load(ssmif("ANT_STD[2] 2", "ANT_STD[3] 1"))


@pytest.mark.parametrize("listed", [0, 2])
def test_unbuilt_stands_keep_their_inputs_and_lengthen_no_baseline(load, listed):
    absent = [f"ANT_STAT[{dipole}] 0" for dipole in range(9, 13)]
    array = load(ssmif(*absent, positions=np.vstack([POSITIONS, np.zeros((listed, 3))]), stands=6))
    assert array.calibration.flagged.all(axis=1).tolist() == [False] * 4 + [True] * 2
    assert array.max_baseline_m == load(ssmif()).max_baseline_m
    assert np.linalg.norm(array.baselines_m, axis=1).min() > 1e-3


@pytest.mark.parametrize("seed", SEEDS[:8])
def test_a_metafits_file_in_any_order(load, seed):
    random = np.random.default_rng(seed)
    positions, lengths_m = scattered(random), random.uniform(-700, 700, 2 * COUNT).round(2)
    electrical, flags = random.random(2 * COUNT) < 0.5, random.random(2 * COUNT) < 0.2
    texts = [f"{'EL_' * int(own)}{length}" for own, length in zip(electrical, lengths_m, strict=True)]
    keys = [{}, {"CABLEDEL": 0, "GEODEL": 0, "CALIBDEL": 0}, {"CABLEDEL": False, "GEODEL": None}][seed % 3]
    array = load(metafits(positions, texts, random.permutation(2 * COUNT), flags, **keys))
    assert array.names == ("Tile90", "Tile89", "Tile88", "Tile87")
    np.testing.assert_allclose(array.positions_m, positions, atol=1e-4)
    assert array.calibration.delays_s.ravel() * LIGHT == pytest.approx(
        lengths_m * np.where(electrical, 1, 1.204)
    )
    assert (array.calibration.flagged.ravel() == flags).all()


@pytest.mark.parametrize("mode", [1, 2, True])
def test_cable_delays_are_not_taken_out_twice(load, caplog, mode):
    assert (
        not load(metafits(CABLEDEL=mode), cable_delays=False).calibration.delays_s.any() and not caplog.text
    )
    assert not load(metafits(CABLEDEL=mode)).calibration.delays_s.any() and "CABLEDEL" in caplog.text
    assert load(metafits(CABLEDEL=mode), cable_delays=True).calibration.delays_s == pytest.approx(30 / LIGHT)


def test_geometric_delays_need_the_users_word(load):
    with pytest.raises(InputError, match=r"GEODEL = 1, towards the zenith.*telescope\.delay_tracked"):
        load(metafits(GEODEL=1))
    assert load(metafits(GEODEL=3), delay_tracked=False).antennas == COUNT
    with pytest.raises(InputError, match="GEODEL is '4'"):
        load(metafits(GEODEL=4), delay_tracked=True)


@pytest.mark.parametrize("seed", SEEDS)
def test_a_casa_file_names_its_pads_in_the_fifth_column(load, seed):
    random = np.random.default_rng(seed)
    positions = scattered(random)
    pads = [random.choice(["{}", "N{:02}", "{}m"]).format(pad) for pad in random.permutation(30)[:COUNT]]
    header = random.choice(["", "# x y z diam pad#\n", "#X Y Z Diam Number\n", "# x y z diam\n"])
    notes = ["# observatory=ours\n", "#COFA = 21.5,-30.25\n", "# coordsys=LOC (local tangent plane)\n"]
    space = random.choice([" ", "\t", "   "])
    rows = [
        space.join([*map("{:e}".format, row), "6.", pad]) for row, pad in zip(positions, pads, strict=True)
    ]
    array = load("".join(random.permutation(notes)) + header + "\n".join(rows))
    assert (array.names, array.dish_diameter_m, array.site.longitude_deg) == (tuple(pads), 6, 21.5)
    np.testing.assert_allclose(array.positions_m, positions)


@pytest.mark.parametrize("seed", SEEDS)
def test_units_in_cells_and_flat_arrays(load, caplog, seed):
    random = np.random.default_rng(seed)
    positions, delays_ns, axes = scattered(random), random.integers(1, 900, COUNT), 2 + seed % 2
    units, gap = {"m": 1, "km": 1000, "cm": 0.01, "ft": 0.3048, "Metres": 1}, random.choice(["", " "])
    rows = [["name", *["east", "north", "up"][:axes], "delay"]]
    for index, (row, delay_ns) in enumerate(zip(positions, delays_ns, strict=True)):
        own = zip(row, random.choice(list(units), axes), strict=False)
        rows.append([f"A{index}", *(f"{x / units[u]:.7f}{gap}{u}" for x, u in own), f"{delay_ns}{gap}ns"])
    delimiter, mark = [(",", "."), (";", ","), ("\t", "."), (" ", ".")][random.integers(4)]
    array = load("\n".join(map(delimiter.join, rows)).replace(".", mark), **SITE)
    np.testing.assert_allclose(array.positions_m, positions * [1, 1, axes == 3], atol=1e-3)
    assert array.calibration.delays_s[:, 0] * 1e9 == pytest.approx(delays_ns)
    assert ("taken to be flat" in caplog.text) == (axes == 2)


@pytest.mark.parametrize(
    ("text", "keys"),
    [
        ("Survey of 2024 03 01\nname,east,north\nA,1.5,2\nB,30,-4", {}),
        ("name,east,north,up\nA,1.5,2,\nB,30,-4,", {}),
        ("1.5 2\n30 -4", {"columns": ["east", "north"]}),
    ],
)
def test_a_table_without_heights_is_flat(load, caplog, text, keys):
    assert load(text, **SITE, **keys).positions_m.tolist() == [[1.5, 2, 0], [30, -4, 0]]
    assert "taken to be flat" in caplog.text


def test_a_maps_grid_is_suspect(load, caplog):
    load("easting,northing\n627801,7453100\n627851,7453120", **SITE)
    assert "far from the origin" in caplog.text


@pytest.mark.slow
@pytest.mark.timeout(120)
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("kind", ["ssmif", "metafits", "casa", "units"])
def test_a_mutated_table_is_read_or_refused_in_bounded_time_and_memory(load, kind):
    wiring = [
        "N_FEE 4",
        "N_RPD 8",
        "N_SNAP 2",
        "N_SNAPCH 4",
        "SNAP_ANT[2][1] 5",
        "RPD_LENG[2] 9",
        "ANT_STD[1] 1",
    ]
    whole = {
        "ssmif": ssmif(*wiring).encode(),
        "metafits": metafits(CABLEDEL=0, GEODEL=0),
        "casa": b"# coordsys=LOC\n# COFA=21,-30\n1 2 0 6 1\n30 4 0 6 2\n",
        "units": b"name,east,north,delay\nA,1 km,2m,3 ns\nB,1.5 km,9m,4 ns\n",
    }[kind]
    digits = [at for at, byte in enumerate(whole) if chr(byte).isdigit()]
    random, keys = np.random.default_rng(0), SITE if kind == "units" else {}
    tracemalloc.start()
    for _ in range(40):
        at = random.choice(digits)
        new = random.choice(["0", "-1", "999999999", "1e999", "nan", "", "x", "1e9", "2.5"]).encode()
        head = whole[: max(0, at + 1 - len(new))] if kind == "metafits" else whole[:at]
        with contextlib.suppress(InputError):
            array = load(head + new + whole[at + 1 :] * (random.random() < 0.9), **keys)
            assert np.isfinite(array.positions_m).all() and np.isfinite(array.calibration.delays_s).all()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 100e6
