import itertools
from pathlib import Path

import numpy as np
import pytest
from astropy import units
from astropy.coordinates import EarthLocation
from hypothesis import given
from hypothesis import strategies as st

from chirpline import InputError, Site
from chirpline.arrays import describe_table
from chirpline.arrays.telescope import TelescopeOptions, load_array
from chirpline.core.options import validate

SITE = {"latitude_deg": -30.0, "longitude_deg": 21.0, "height_m": 1000.0, "dish_diameter_m": 12.0}
NAMES = ("Bérénice", "B2", "C3")
POSITIONS = [[0.5, 0.25, 0.0], [1234.567, -20.125, 1.5], [-45.75, 2100.5, -2.0]]
CSV = "name,east_m,north_m,up_m\nBérénice,0.5,0.25,0\nB2,1234.567,-20.125,1.5\nC3,-45.75,2100.5,-2\n"
BODY = CSV.partition("\n")[2]
SEMICOLONS = CSV.replace(",", ";").replace(".", ",")
ASKAP_ORIGIN = [-2556088.476, 5097405.971, -2848428.398]
SSMIF = """GEO_N +34.5\nGEO_E -107.25\nGEO_EL 2000\nN_STD 2
STD_LX[1] 1\nSTD_LY[1] 2\nSTD_LZ[1] 0.5 # a note\nSTD_LX[2] 11\nSTD_LY[2] -4\nSTD_LZ[2] 0
ANT_STAT[2] 1\nANT_STAT[3] 2\nRPD_LENG 100\nRPD_LENG[4] 50\nRPD_STR[4] 1.2\nRPD_VF[4] 60\n#RPD_VF[1] 10
"""


def array_of(antennas, **keys):
    table = {"antennas": antennas if isinstance(antennas, dict) else str(antennas), **keys}
    return load_array(validate(TelescopeOptions, table, "telescope"), Path())


@pytest.fixture
def load(tmp_path):
    def loaded(content, **keys):
        path = tmp_path / "antennas.txt"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return array_of(path, **keys)

    return loaded


def itrf_of(positions_m):
    """Through axes that are differences of astropy's positions."""
    origin, *steps = (
        np.array(EarthLocation(lon=21 + a, lat=-30 + b, height=1000 + c).to_value(units.m).tolist())
        for a, b, c in ((0, 0, 0), (1e-5, 0, 0), (0, 1e-5, 0), (0, 0, 1))
    )
    return origin + np.array(positions_m) @ [(s - origin) / np.linalg.norm(s - origin) for s in steps]


SAVED = {
    "byte-order mark": CSV.encode("utf-8-sig"),
    "utf-16": CSV.replace("\n", "\r\n").encode("utf-16"),
    "utf-16 unmarked": CSV.encode("utf-16-be"),
    "code page": CSV.encode("cp1252"),
    "old mac": CSV.replace("\n", "\r"),
    "tabs": CSV.replace(",", "\t"),
    "aligned tabs": CSV.replace(",", "\t\t"),
    "spaces": CSV.replace(",", "   "),
    "tabs and spaces": CSV.replace(",", "\t").replace("\t", " ", 6),
    "decimal commas": "sep=;\n" + SEMICOLONS,
    "tabs and decimal commas": SEMICOLONS.replace(";", "\t"),
    "thousands": CSV.replace("1234.567", '"1,234.567"').replace("2100.5", '"2,100.5"'),
    "upper case": "NAME,East (m),NORTH_M,Up [m]\n" + BODY,
    "spaced units": "Name East (m) North (m) Up (m)\n" + BODY.replace(",", " "),
    "title": "East, north and up of the array, surveyed 2024,,,\n,,,\n" + CSV,
    "title with numbers": "Survey of 2024 03 01\n\n" + CSV.replace(",", " "),
    "commented header": "# positions are east north up of the hut\n# name east north up\n" + BODY,
    "empty rows": CSV.replace("\n", "\n\n,,,\n"),
    "units row": "name,east_m,north,up\n-,m,m,(m)\n" + BODY,
    "comments": CSV.replace("1.5\n", "1.5 # moved\n#B9,1,2,3\n"),
    "order and units": "up_cm,note,north,Station,east_km\n0,,.25,Bérénice,5e-4\n150,x,-20.125,B2,1.234567\n"
    "-200,,2100.5,C3,\u22120.04575",
    "z for up": "name,east,north,z\n" + BODY,
    "casa local": "# coordsys=LOC (local tangent plane)\n0.5 0.25 0 12 Bérénice\n1234.567 -20.125 1.5 12 B2\n"
    "-45.75 2100.5 -2 12 C3",
}


@pytest.mark.parametrize("how", SAVED)
def test_a_table_is_the_same_however_it_was_saved(load, how):
    array = load(SAVED[how], **SITE)
    assert array.names == NAMES
    np.testing.assert_allclose(array.positions_m, POSITIONS, atol=1e-9)


@given(
    st.permutations(range(4)),
    st.sampled_from([(",", "."), (";", ","), (";", "."), ("\t", ","), ("\t", "."), (" ", "."), (" ", ",")]),
    st.lists(st.tuples(*[st.integers(-(10**7), 10**7)] * 3), min_size=1, max_size=6, unique=True),
)
def test_millimetres_survive_any_order_and_marks(tmp_path_factory, order, marks, millimetres):
    rows = [["name", "east", "north", "up"]]
    rows += [[str(i), *(f"{mm / 1e3:.3f}" for mm in row)] for i, row in enumerate(millimetres)]
    path = tmp_path_factory.getbasetemp() / "any.csv"
    path.write_text("\n".join(marks[0].join(row[i] for i in order) for row in rows).replace(".", marks[1]))
    np.testing.assert_allclose(array_of(path, **SITE).positions_m * 1e3, millimetres)


@given(st.integers(0, len(CSV)), st.text('01.,;#"e-\t\n x\0', max_size=5), st.sampled_from([CSV, SSMIF]))
def test_damage_never_gives_a_traceback(tmp_path_factory, at, damage, text):
    path = tmp_path_factory.getbasetemp() / "damaged.csv"
    path.write_text(text[:at] + damage + text[at + 2 :], "utf-8")
    try:
        assert describe_table(path).antennas >= 1
    except InputError as error:
        assert str(path) in str(error)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (CSV.replace("C3", "B2"), "line 4: 'B2' has the same name as line 3"),
        (CSV + "D,0.5,0.25,0", "line 5: 'D' has the same position as line 2"),
        (CSV.replace("0.25", "NaN"), "line 2: north_m 'NaN' is not a finite"),
        (CSV.replace(",1.5", ""), "line 3: up_m '' is empty"),
        (CSV.replace("1234.567", "1234,567"), "line 3 has 5 cells for 4 columns"),
        (CSV.replace("1234.567", '"1,234"'), "line 3: east_m '1,234' is ambiguous"),
        (SEMICOLONS.replace("1234,567", "1.234"), "line 3: east_m '1.234' is ambiguous"),
        ("east\tnorth\tup\n1,200\t30\t1\n5\t2,500\t2", "line 2: east '1,200' is ambiguous"),
        (CSV + "Total,1189,2080,-0.5", "line 5: 'Total' looks like a summary"),
        (BODY, "telescope.columns"),
        ("name,x,y,z\n" + BODY, "telescope.origin_itrf_m"),
        ("name,lat,lon\nA,-30.1,21.2", "no up"),
        (CSV.replace("1234.567", "1.2 km"), "line 3: east_m '1.2 km' has a unit that does not fit"),
        ("east,north,up\n1 km,2 ns,0", "line 2: north '2 ns' has a unit that does not fit"),
        ("east,north,up\n1 km,2,0\n300,4,0", "line 3: east '300' has no unit, but others"),
        ("name,east,north,up\nA,1 yd,2 yd,3 yd", "line 2: '3 yd' is not a number, or has an unknown unit"),
        ("name,lat,lon,height\nA,-30:42:40,21:26:38,1050", "line 2: '21:26:38' .* angles as decimals"),
        ("# coordsys=GEO\n21.1 -30.2 1000 12 A", "GEO"),
        ("east,north,up,height\n1,2,3,4", "both give up"),
        ("east,north,up,delay\n1,2,3,4", "delay_ns"),
        ("name,east_m,north_m,up_m\n,km,km,km\n" + BODY, "has the unit 'km'"),
        ("lon,lat,height\n-30,116,300", "line 2: lat '116' is out of range"),
        ("# coordsys=UTM\n627801.3 7453100.2 5029.4 12 A", "UTM"),
        ("5109243 2006797 -3239112\n510925 2006813 -3239082", "line 2: this ITRF position is not on"),
        ("", "no line has coordinates"),
        (bytes(range(256)), "neither text nor FITS"),
        (b"SIMPLE  =" + b" " * 3000, "TILEDATA"),
        (SSMIF.replace("STD_LY[2] -4", ""), r"STD_LY\[2\] is missing"),
        (SSMIF.replace("-4", "nan"), r"line 9: STD_LY\[2\] cannot be 'nan'"),
    ],
)
def test_a_bad_table_is_refused_with_its_cause(load, content, cause):
    with pytest.raises(InputError, match=cause):
        load(content, **SITE)


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"dish_diameter_m": 5}, "latitude_deg and telescope.longitude_deg are missing"),
        ({"latitude_deg": 1, "longitude_deg": 2}, "dish_diameter_m is missing"),
        ({"latitude_deg": 1}, "both latitude_deg and longitude_deg"),
        (SITE | {"use": ["B3"]}, "telescope.use: the antenna table has no 'B3'"),
        (SITE | {"use": ["B2", "B2"]}, "2 times"),
        (SITE | {"flag": list(NAMES)}, "Every antenna is flagged"),
        (SITE | {"columns": ["name", "eest", "north", "up"]}, "Did you mean east"),
        (SITE | {"origin_itrf_m": ASKAP_ORIGIN}, "Remove telescope.origin_itrf_m"),
    ],
)
def test_bad_keys_are_named(load, keys, cause):
    with pytest.raises(InputError, match=cause):
        load(CSV, **keys)


def test_every_frame_gives_the_same_array(load):
    itrf = itrf_of(POSITIONS)
    places = EarthLocation.from_geocentric(*itrf.T, unit=units.m)
    geodetic = np.column_stack([places.lon.deg, places.lat.deg, places.height.value])
    for header, rows, keys in (
        ("", itrf, {}),
        ("Z,Y,X", itrf[:, ::-1], {}),
        ("longitude,latitude,height", geodetic, {}),
        ("", (itrf - itrf[0])[:, [0, 2, 1]], {"columns": list("xzy"), "origin_itrf_m": itrf[0].tolist()}),
    ):
        text = "\n".join([header, *(",".join(map(str, row)) for row in rows)])
        np.testing.assert_allclose(load(text, **SITE, **keys).positions_m, POSITIONS, atol=1e-3)
        alone = load(text, dish_diameter_m=5, **keys)
        assert (alone.site.latitude_deg, alone.site.longitude_deg) == pytest.approx((-30, 21), abs=0.01)
        with pytest.raises(InputError, match="km from the antennas"):
            load(text, **SITE | {"longitude_deg": -21}, **keys)


def test_casa_centre_is_longitude_then_latitude_and_has_no_height(load):
    array = load("# COFA=-67.75,-23.02\n" + SAVED["casa local"], height_m=5000)
    assert (array.site, array.dish_diameter_m) == (Site(-23.02, -67.75, 5000), 12)
    np.testing.assert_allclose(array.positions_m, POSITIONS)


def test_swapped_columns_are_suspect(load, caplog):
    load(CSV, **SITE, columns=["name", "east", "up", "north"])
    assert "far from level ground" in caplog.text


def test_delays_and_flags_follow_the_chosen_antennas(load):
    table = "name,east,north,up,delay_ns,flag,diameter\n"
    table += "1,0,0,0,10,0.0,9\n2,20,0,0,20,yes,8\n3,40,0,0,30,,9\n4,60,0,0,0,0,9"
    array = load(table, latitude_deg=0, longitude_deg=0, use=[3, 2, "1"], flag=[1, 4])
    assert (array.names, array.dish_diameter_m) == (("3", "2", "1"), 8)
    assert array.positions_m[:, 0].tolist() == [40, 20, 0]
    assert array.calibration.delays_s[:, 0] == pytest.approx([30e-9, 20e-9, 10e-9])
    assert array.calibration.flagged[:, 0].tolist() == [False, True, True]
    assert not load(table, **SITE, cable_delays=False).calibration.delays_s.any()


def test_ssmif_cables_status_and_wiring(load):
    array = load(SSMIF)
    assert (array.site.latitude_deg, array.site.longitude_deg, array.site.height_m) == (34.5, -107.25, 2000)
    assert array.positions_m.tolist() == [[1, 2, 0.5], [11, -4, 0]]
    assert array.calibration.flagged.tolist() == [[False, True], [False, False]]
    assert array.calibration.delays_s[1] * 299_792_458 == pytest.approx([100 / 0.83, 100])
    assert array.calibration.cable_dispersion_s[1] * 1e9 == pytest.approx([2.4, 1.44])
    rewired = load(SSMIF + "SNAP_ANT[1][1] 3\nSNAP_ANT[1][2] 4\nSNAP_ANT[2][1] 1\nSNAP_ANT[2][2] 2")
    assert rewired.names == ("2", "1")
    assert (rewired.calibration.delays_s == array.calibration.delays_s[::-1]).all()


@given(st.integers(2, 30), st.floats(0, 50), st.integers(0, 99))
def test_generated_layouts(count, relief_m, seed):
    layout = {"count": count, "max_baseline_m": 200, "relief_m": relief_m, "seed": seed}
    array = array_of(layout, **SITE)
    assert array.max_baseline_m == pytest.approx(200, rel=1e-12)
    assert np.linalg.norm(array.baselines_m, axis=1).min() >= SITE["dish_diameter_m"]
    assert np.ptp(array.positions_m[:, 2]) <= relief_m
    assert (array.positions_m == array_of(layout, **SITE).positions_m).all()


def test_a_misspelt_layout_key_is_named():
    with pytest.raises(
        InputError, match=r"telescope\.antennas\.cont is not a known key\. Did you mean count"
    ):
        array_of({"cont": 8, "max_baseline_m": 200}, **SITE)


@pytest.mark.parametrize(
    ("file", "antennas", "shortest_m", "longest_m", "latitude_deg"),
    [
        ("meerkat.itrf.txt", 64, 29.3, 7698, -30.7),
        ("skamid197.itrf.txt", 197, 29.3, 157371, -30.7),
        ("vlad.itrf.txt", 27, 40.0, 1031, 34.1),
        ("askap-ak1-ak36.ant", 36, 22.4, 6442, -26.7),
        ("mwa_1244973688.metafits", 128, 12.2, 5303, -26.7),
        ("lwasv-ssmif.txt", 256, 3.4, 345, 34.3),
    ],
)
def test_real_layouts(real_files, caplog, file, antennas, shortest_m, longest_m, latitude_deg):
    offsets = {"columns": list("xzy"), "origin_itrf_m": ASKAP_ORIGIN, "dish_diameter_m": 12}
    array = array_of(real_files / "layouts" / file, **offsets if "askap" in file else {})
    lengths_m = np.linalg.norm(array.baselines_m, axis=1)
    assert (array.antennas, round(lengths_m.min(), 1), round(lengths_m.max())) == (
        antennas,
        shortest_m,
        longest_m,
    )
    assert round(array.site.latitude_deg, 1) == latitude_deg
    assert not caplog.text


def test_real_offsets_in_any_other_order_are_suspect(real_files, caplog):
    path = real_files / "layouts" / "askap-ak1-ak36.ant"
    for order in set(itertools.permutations("xyz")) - {tuple("xzy")}:
        caplog.clear()
        try:
            array_of(path, columns=order, origin_itrf_m=ASKAP_ORIGIN, dish_diameter_m=12)
            said = caplog.text
        except InputError as error:
            said = str(error)
        assert "They would be level if" in said


def test_real_metafits_cables_and_flags(real_files):
    array = array_of(real_files / "layouts" / "mwa_1244973688.metafits")
    tile = array.names.index("Tile104")
    assert array.positions_m[tile] == pytest.approx([-585.675, -101.53, -2.615], abs=1e-3)
    assert array.calibration.delays_s[tile] * 299_792_458 == pytest.approx([-752.04] * 2)
    assert array.calibration.flagged.sum() == 2
