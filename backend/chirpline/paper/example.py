"""The numbers of the paper's worked example, from the reference code."""

import math
from dataclasses import replace

import numpy as np

from chirpline.paper import costs
from chirpline.paper.chimageator import dump_coherence
from chirpline.paper.chirp import Chirp
from chirpline.paper.dft import factorising_share
from chirpline.paper.nonlinear import Sweep
from chirpline.sky import LIGHT_M_PER_S


def example_figures() -> dict[str, float]:
    survey = costs.Survey()
    chirpolator, chimageator = costs.chirpolator(survey), costs.chimageator(survey)
    sweep = Sweep(survey.top_hz - survey.bandwidth_hz, survey.top_hz)
    delay_s = survey.max_baseline_m * math.sin(math.radians(0.5)) / LIGHT_M_PER_S
    return {
        "first_sweep_s": survey.sweep_s(survey.dm_min),
        "last_sweep_s": survey.sweep_s(survey.dm_max),
        "dm_trials": survey.dm_trials,
        "images_per_s": survey.images_per_s,
        "field_radius_deg": math.degrees(survey.field_radius_rad),
        "highest_bin": survey.highest_bin,
        "chirpolator_pixels": survey.chirpolator_pixels,
        "chirpolator_pre_ops_per_s": chirpolator.pre_ops_per_s,
        "chirpolator_link_bytes_per_s": chirpolator.link_bytes_per_s,
        "chirpolator_post_ops_per_s": chirpolator.post_ops_per_s,
        "chimageator_pre_ops_per_s": chimageator.pre_ops_per_s,
        "chimageator_link_bytes_per_s": chimageator.link_bytes_per_s,
        "chimageator_post_ops_per_s": chimageator.post_ops_per_s,
        "chimageator_post_ops_per_s_restored": costs.chimageator(survey, restore_rate=True).post_ops_per_s,
        "half_degree_bin": survey.bandwidth_hz * delay_s,
        "half_degree_extra_bins": sweep.extra_bins(delay_s),
        "half_degree_coherence": sweep.coherence(delay_s, oversampling=4),
        "line_energy_kept": _line_coherence(replace(survey, bandwidth_hz=3e6)) ** 2,
        "factorising_share": factorising_share(1000, 1000),
    }


def _line_coherence(survey: costs.Survey) -> float:
    """The worst over 0 to 3 degrees, for 4 antennas 500 m apart at DM 20 and oversampling by 5."""
    chirp = Chirp(survey.bandwidth_hz, round(survey.sweep_s(20) * survey.bandwidth_hz))
    steps_s = 500 * np.sin(np.radians(np.linspace(0, 3, 100))) / LIGHT_M_PER_S
    return min(dump_coherence(chirp, step_s, antennas=4, oversampling=5) for step_s in steps_s)
