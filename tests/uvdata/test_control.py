"""A live run takes other software's tables."""

import json
import shutil

import numpy as np
import pytest

import command_line
from chirpline import control, sky
from gain_tables import new_table, offline, saved  # noqa: F401
from runtime.test_steering import steered, stop
from scenes import PULSE, truth


def test_a_casa_table_and_a_calh5_file_steer_a_live_run(tmp_path):
    pulses = [PULSE | {"time_s": time_s} for time_s in (0.3, 2.0)]
    with steered(tmp_path, {"pulses": pulses}) as (process, simulated, play):
        out, pulse, band = tmp_path / "out", truth(simulated)[0], np.array([[329e6, 331e6]])
        # Together, their delays make a pulse seem to come from the field's centre.
        away = sky.unit_vector(pulse.az_deg, pulse.el_deg) - sky.unit_vector(40, 65)
        half = new_table(times_s=[-2 * 86400], cal_type="delay", wide_band=True, freq_range=band)
        half.delay_array[:] = (simulated.array.positions_m @ away / sky.LIGHT_M_PER_S / 2)[
            :, None, None, None
        ]
        files = [saved(half, tmp_path / name) for name in ("half.K", "half.calh5")]
        play(1)
        done = command_line.chirpline("control", out, "calibration", *files, cwd=tmp_path)
        assert "half.K was solved on another day" in done.stderr
        shutil.rmtree(files[0])
        control(out, "flag", antennas=["ant03"])
        play(3)
        rows = stop(process, out)
    places = [(float(row["az_deg"]), float(row["el_deg"])) for row in rows]
    assert [sky.separation_deg(place, (40, 65)) for place in places] == pytest.approx([0.4, 0], abs=0.03)
    assert json.loads((out / "run.json").read_text())["commands"][0]["file"] == files
