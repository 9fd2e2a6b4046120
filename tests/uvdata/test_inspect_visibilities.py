"""`chirpline inspect` reads a correlator's file."""

import pytest

from chirpline_plugins.commands.inspection.facts import examine
from gain_tables import offline  # noqa: F401


def test_the_real_vla_file(real_files):
    ((report, levels),) = examine([str(real_files / "visibilities/vla_frb121102.uvh5")], [])
    facts = report["recording"]
    assert (facts["holds"], facts["antennas"], facts["polarisations"]) == ("visibilities", 27, 2)
    assert (facts["bottom_mhz"], facts["top_mhz"], facts["duration_s"]) == pytest.approx((2487, 3511, 0.005))
    assert report["array"]["dish_diameter_m"] == 25 and len(levels.bandpass) == 256 and not report["warnings"]
