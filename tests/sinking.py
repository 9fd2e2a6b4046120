"""A stream and a candidate for the tests of sinks."""

from dataclasses import replace

import numpy as np

from chirpline import (
    Array,
    Band,
    Candidate,
    CandidateStream,
    Context,
    Findings,
    Pointing,
    SearchOptions,
    Site,
)

SPECTRA = CandidateStream(
    start_ns=1_740_787_200_250_000_000,
    sample_rate_hz=1e3,
    band=Band(1200e6, 256e6, 256),
    samples=10_000,
    reference_hz=1455.5e6,
)
VOLTAGES = replace(
    SPECTRA,
    sample_rate_hz=1e6,
    samples=10_000_000,
    reference_hz=None,
    array=Array(Site(34.0, -107.0, 2000.0), ("a", "b"), np.array([[0.0, 0, 0], [200, 0, 0]]), 25.0),
    pointing=Pointing(70.0, 50.0, tracked=True),
)
REFINED = {
    "refined_status": "confirmed",
    "refined_snr": 31.0,
    "refined_time_s": 1.501,
    "refined_mjd": VOLTAGES.mjd(1.501),
    "refined_dm": 301.5,
    "refined_dm_error": 0.2,
    "refined_width_s": 0.003,
    "refined_az_deg": 40.1,
    "refined_el_deg": 65.1,
    "refined_ra_deg": 70.2,
    "refined_dec_deg": -50.2,
    "refined_ra_error_deg": 0.003,
    "refined_dec_error_deg": 0.004,
}


def candidate(time_s=1.5, **changes):
    place = {"offset": (0.001, 0.002), "az_deg": 40.0, "el_deg": 65.0, "ra_deg": 70.1, "dec_deg": -50.1}
    usual = {"method": "tree", "snr": 20.0, "dm": 300.0, "width_s": 0.004, "mjd": SPECTRA.mjd(time_s)}
    return Candidate(time_s=time_s, **usual | place | changes)


def opened(kind, folder, stream=VOLTAGES, columns=(), telescope="test", **options):
    search = SearchOptions(methods=("tree",))
    sink = kind(
        kind.Options(**options), Context(out_dir=folder, columns=columns, telescope=telescope, search=search)
    )
    sink.describe(stream)
    return sink


def feed(sink, *candidates):
    assert not list(sink.process(Findings(candidates, 0.0)))
    return sink
