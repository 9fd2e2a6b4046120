"""`chirpline pulsars`, on invented pulsars in each form of catalogue, and on the real one."""

import json

import numpy as np
import pytest

from chirpline import InputError
from chirpline.catalogue import read_periods
from chirpline.cli.pulsars import pulsars
from chirpline.paper.isolation import isolation_figure
from command_line import chirpline

# From 1600 to 1200 MHz a DM of 100 sweeps for 414.8808 ms x (1 / 1.44 - 1 / 2.56) = 126.05 ms.
PERIODS_S, DMS = [0.125, 0.127, 0.002, 2.0, 0.5], [100, 100, 10, 400, np.nan]
CSV = "name,period_s,dm\nA,0.125,100\nB,0.127,100\nC,0.002,10\nD,2,400\nE,0.5,\n"
FORMS = {
    "csv": CSV,
    "spreadsheet": '\ufeffDM, note, F0\r\n100,"a, b",8\r\n100,,7.874016\r\n10,,500\r\n400,,0.5\r\nNaN,,2\r\n',
    "short_csv": """#;PSRJ;P0;DM;
;;(s);(cm^-3 pc);
1;J0001+01;0.125000;100.00;
2;J0002+02;0.127000;100.00;
3;J0003+03;0.002000;10.00;
4;J0004+04;2.000000;400.00;
5;J0005+05;0.500000;*;
""",
    "short": """----------------------------------------
#     PSRJ              P0        DM
                       (s) (cm^-3 pc)
----------------------------------------
1     J0001+01    0.125000    100.00
2     J0002+02    0.127000    100.00
3     J0003+03    0.002000     10.00

4     J0004+04    2.000000    400.00
5     J0005+05    0.500000         *
----------------------------------------
""",
    "long": """-----------------------------------------------------------------
#     PSRJ               P0                     DM
                         (s)                    (cm^-3 pc)
-----------------------------------------------------------------
1     J0001+01   abc+01  0.125      14  abc+01  100.0    6  de02
2     J0002+02   abc+01  0.127       0  abc+01  100     12  de02
3     J0003+03           2.0E-3      3  fg03    10.00    1  de02
4     J0004+04   fg03    2.0         1          400      0  de02
5     J0005+05   fg03    0.5         2  fg03    *        0  *
-----------------------------------------------------------------
""",
    "database": """#CATALOGUE 0.1
PSRJ     J0001+01          abc+01
F0       8.0          1    abc+01
DM       100          6    de02
DMEPOCH  56000
@-------------------------------
PSRJ     J0002+02
P0       0.127
DM       100
ASSOC    GC:One[a,b],XRS:Two
@-------------------------------
PSRJ     J0003+03
DM       10
F0       500
@-------------------------------
PSRJ     J0004+04
P0       2
DM       400
@-------------------------------
PSRJ     J0005+05
F0       2
@-------------------------------
""",
}


@pytest.fixture
def catalogue(tmp_path):
    (path := tmp_path / "pulsars.csv").write_text(CSV)
    return path


@pytest.mark.parametrize("form", FORMS)
def test_each_form_of_catalogue_gives_the_same_pulsars(form, catalogue):
    catalogue.write_text(FORMS[form])
    np.testing.assert_allclose(read_periods(catalogue), [PERIODS_S, DMS])


def test_the_command_counts_those_whose_sweep_outlasts_their_period(catalogue, tmp_path):
    report = json.loads(chirpline("pulsars", catalogue, "--json", "--plot", "a.svg", cwd=tmp_path).stdout)
    assert (report["pulsars"], report["left_out"], report["share"]) == (4, 1, 0.5)
    # At 150 MHz a DM of 100 takes 0.246 s to cross 1 MHz, so that only the slowest pulsar is isolated.
    shares = [band["share"] for band in report["bands"] if band["centre_mhz"] == 150]
    assert shares == [0.75, 1, 1, 1, 1]
    assert "50.0%" in (tmp_path / "a.svg").read_text()


def test_a_curve_steps_where_the_sweep_equals_the_period():
    # 4.148808 ms x 100 x (1 / 0.75^2 - 1 / 1.25^2), for 500 MHz at 1 GHz.
    (axes,) = isolation_figure(np.array([0.47204]), np.array([100.0]), 1000, 30).axes
    ((widths_mhz, shares),) = (line.get_data() for line in axes.lines if line.get_label() == "1000 MHz")
    assert set(shares) == {0, 1} and (shares == (widths_mhz > 500)).all()


@pytest.mark.parametrize(
    ("contents", "message"),
    [
        (None, "No such file"),
        (b"", "no header names"),
        (bytes(range(256)), "no header names"),
        (b"name,period_ms,dm\nA,5,10\n", "no header names"),
        (b"period_s,dm\n1,\n,5\n", "no pulsar in it has both"),
        (b"period_s,dm\n1,5\n1,five\n", "line 3, dm is 'five'"),
        (b"f0,dm\n0,5\n", "line 2, f0 is 0"),
        (b"p0,dm\n1,-5\n", "line 2, dm is -5"),
        (b"name,p0,dm\nA,1,5\nB,1", "line 3 has fewer columns"),
        (b"P0 DM\n1.25 3 40 2\n", "line 2, dm is 'out of line'"),
        (b"P0 1\nDM 5\nP0 2\nDM 6\n", "line 3 gives a second P0"),
    ],
    ids=lambda each: each if isinstance(each, str) else "",
)
def test_a_bad_catalogue_is_named_with_its_fault(contents, message, catalogue):
    catalogue.unlink() if contents is None else catalogue.write_bytes(contents)
    with pytest.raises(InputError, match=rf"pulsars\.csv: .*{message}.*Give a CSV"):
        pulsars(catalogue)


@pytest.mark.parametrize("band_mhz", [(150, 300), (1400, 0), (np.nan, 1), (1.4e9, 4e8)])
def test_a_band_that_cannot_be_is_refused(band_mhz, catalogue):
    with pytest.raises(InputError, match="--bandwidth-mhz"):
        pulsars(catalogue, *band_mhz)


def test_the_atnf_catalogue_in_the_papers_band(real_files, capsys):
    pulsars(real_files / "pulsars.csv")
    assert capsys.readouterr().out.startswith("36.7% of ")
