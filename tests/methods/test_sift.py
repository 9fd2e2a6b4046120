"""The sifter alone, on the raw triggers that a plugin's simple search would give."""

from dataclasses import replace

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from chirpline import Band, Candidate, CandidateStream, Context, Findings, SearchOptions
from chirpline_plugins.sift import Sift

STREAM = CandidateStream(start_ns=0, sample_rate_hz=1000.0, band=Band(1.2e9, 3e8, 256), samples=None)
DELAYS_S = 4.148808e15 * (STREAM.band.frequencies_hz**-2 - 1.5e9**-2)


def sift(batches, **context):
    stage = Sift(context=Context(search=SearchOptions(dm_max=500), method="toy", **context))
    stage.describe(STREAM)
    findings = [item for batch in batches for item in stage.process(batch)] + list(stage.flush())
    return [candidate for item in findings for candidate in item.candidates]


def triggers(time_s, dm, snr, sigma_s=0.002):
    """Every trial of a brute-force boxcar search that a noiseless Gaussian pulse lifts above 8."""
    rng, found = np.random.default_rng(0), []
    for _ in range(1500):
        trial_dm, width_s = rng.uniform(0, 500), rng.choice([0.001, 0.004, 0.016])
        trial_s = time_s + (dm - trial_dm) * rng.choice(DELAYS_S) + rng.normal(0, 0.004)
        times_s = (trial_s - time_s + (trial_dm - dm) * DELAYS_S)[:, None] + np.linspace(
            -0.5, 0.5, 9
        ) * width_s
        boxcar = np.exp(-0.5 * (times_s / sigma_s) ** 2).mean() * np.sqrt(width_s / (sigma_s * np.pi**0.5))
        found.append(Candidate(snr=snr * boxcar, time_s=trial_s, dm=trial_dm, width_s=width_s))
    best = Candidate(snr=0.95 * snr, time_s=time_s, dm=dm, width_s=2.8 * sigma_s)
    return [best, *(trigger for trigger in found if trigger.snr > 8)]


def test_the_wings_of_a_very_bright_pulse_merge_and_a_faint_neighbour_stays():
    raw = triggers(1.0, 300, 3000) + triggers(2.0, 300, 60) + triggers(2.03, 300, 20)
    assert len(raw) > 1000
    assert [(c.time_s, c.dm) for c in sift([Findings(tuple(raw), 9)])] == [
        (1.0, 300),
        (2.0, 300),
        (2.03, 300),
    ]


@given(
    st.lists(st.tuples(st.floats(8, 200), st.floats(0, 5), st.floats(0, 500)), max_size=30),
    st.floats(0.05, 2),
)
def test_the_result_does_not_depend_on_how_the_findings_are_batched(rows, step_s):
    raw = [Candidate(snr=snr, time_s=time_s, dm=dm, width_s=0.01) for snr, time_s, dm in rows]
    ends_s = np.arange(1, 5 / step_s + 2) * step_s
    batches = [
        Findings(tuple(c for c in raw if start_s <= c.time_s < end_s), end_s)
        for start_s, end_s in zip([0, *ends_s], ends_s, strict=False)
    ]
    assert sift(batches) == sift([Findings(tuple(raw), 99)])


def test_only_the_match_of_an_injected_pulse_is_marked():
    real = Candidate(snr=20, time_s=1.0, dm=300, width_s=0.004)
    added = replace(real, time_s=1.1)
    found = sift([Findings((real, added), 9)], injected=lambda start_s, end_s: [replace(added, snr=24)])
    assert [candidate.injected for candidate in found] == [False, True]
