"""The paper's worked example, and the findings that it draws from its cost formulas."""

from dataclasses import replace

import numpy as np
import pytest

from chirpline.paper import costs
from chirpline.paper.example import example_figures

# Each with half a unit of its last digit, or of the rounding in the paper's own constants.
EXPECTED = {
    "first_sweep_s": (0.0126, 0.00005),
    "last_sweep_s": (1.26, 0.005),
    "dm_trials": (48.3, 0.05),
    "images_per_s": (3450, 7),  # the printed exponent gives 3452, the right one 3456
    "field_radius_deg": (0.598, 0.0005),
    "highest_bin": (13.9, 0.05),
    "chirpolator_pixels": (1088, 2),  # 1.92 stands for 1.9217
    "chirpolator_pre_ops_per_s": (4.26e14, 0.005e14),
    "chirpolator_link_bytes_per_s": (1.52e8, 0.005e8),
    "chirpolator_post_ops_per_s": (2.92e10, 0.01e10),
    "chimageator_pre_ops_per_s": (1.59e13, 0.005e13),
    "chimageator_link_bytes_per_s": (6.86e6, 0.005e6),
    "chimageator_post_ops_per_s": (7.4e10, 0.05e10),
    "chimageator_post_ops_per_s_restored": (2.6e14, 0.05e14),
    "half_degree_bin": (11.6, 0.05),
    "half_degree_extra_bins": (7.0, 0.05),
    "half_degree_coherence": (0.99, 0.005),
    "line_energy_kept": (0.95, 0.005),
    "factorising_share": (0.39, 0.005),
}


@pytest.fixture(scope="module")
def computed():
    return example_figures()


@pytest.mark.parametrize("name", EXPECTED)
def test_the_example_is_reproduced(computed, name):
    value, rounding = EXPECTED[name]
    assert computed[name] == pytest.approx(value, abs=rounding)


def test_the_image_rate_is_the_sum_over_the_trials():
    survey = costs.Survey(dm_max=10 * 1.1**20)
    sweeps_s = survey.sweep_s(10) * 1.1 ** np.arange(20)
    assert survey.images_per_s == pytest.approx((4 / sweeps_s).sum())


@pytest.mark.parametrize(("antennas", "cheapest"), [(2, 0), (36, 0), (200, 0), (300, 1), (2000, 1)])
def test_after_the_integrator_the_chirpolator_gives_way_to_direct(antennas, cheapest):
    survey = costs.Survey(antennas=antennas)
    all_four = [costs.chirpolator(survey), costs.direct_tree(survey), costs.fourier_tree(survey)]
    all_four.append(costs.chimageator(survey, restore_rate=True))
    assert np.argmin([figures.post_ops_per_s for figures in all_four]) == cheapest


@pytest.mark.parametrize(("antennas", "dominates"), [(2, True), (80, True), (100, False)])
def test_the_corner_turn_dominates_for_small_arrays(antennas, dominates):
    survey = costs.Survey(antennas=antennas)
    share = costs.corner_turn_bytes_per_s(survey) / costs.fourier_tree(survey).link_bytes_per_s
    assert (share > 0.5) == dominates


@pytest.mark.parametrize("antennas", [2, 36, 200, 2000])
def test_fourier_is_cheapest_before_the_integrator(antennas):
    survey = costs.Survey(antennas=antennas)
    assert min(costs.FORMULAS, key=lambda name: costs.FORMULAS[name](survey).pre_ops_per_s) == "fourier-tree"


def test_formulas_without_a_value_give_none():
    from_zero = costs.Survey(dm_min=0)
    assert costs.figures("chirpolator", from_zero) is None
    assert costs.figures("chirpolator-subband", costs.Survey()) is None
    assert costs.figures("direct-tree", from_zero) == costs.direct_tree(costs.Survey())
    assert costs.chirpolator(replace(from_zero, dm_min=1000)).pre_ops_per_s > 0
