import numpy as np
import pytest

from following import Following, deviations, small_scene


@pytest.mark.slow
def test_one_sigma_errors_hold_the_truth_about_two_times_in_three():
    """From near the threshold to pulses that are twice as strong as the beam's noise."""
    random = np.random.default_rng(0)
    found, shares = [], []
    for seed in range(10):
        pulses = [
            {
                "time_s": 0.06 + 0.1 * index,
                "dm": random.uniform(150, 350),
                "width_s": random.uniform(1.5e-3, 3e-3),
                "snr": 12 * 5 ** random.uniform(),
                "offset_deg": random.uniform(0, 0.7),
                "bearing_deg": random.uniform(0, 360),
            }
            for index in range(10)
        ]
        following = Following(small_scene(*pulses, source={"seed": seed, "duration_s": 1.1}))
        for pulse in following.truth:
            (refined,) = following.refine(following.as_tree(pulse, random.choice([-1, 1])))
            found.append(deviations(refined, pulse))
            shares.append(refined.columns["refined_snr"] / pulse.snr)
    covered = {name: np.mean([abs(each[name]) < 1 for each in found]) for name in found[0]}
    bias = {name: np.mean([each[name] for each in found]) for name in found[0]}
    assert all(0.55 <= share <= 0.8 for share in covered.values()), covered
    assert all(abs(mean) < 0.35 for mean in bias.values()), bias
    assert 0.96 < np.mean(shares) < 1.04
