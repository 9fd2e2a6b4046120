"""Gives a candidate its date, its band and its place on the sky."""

from dataclasses import replace

from chirpline import Candidate, CandidateStream, sky


def with_coordinates(candidate: Candidate, stream: CandidateStream) -> Candidate:
    candidate = replace(
        candidate,
        mjd=stream.mjd(candidate.time_s),
        low_mhz=candidate.low_mhz or stream.band.bottom_hz / 1e6,
        high_mhz=candidate.high_mhz or stream.band.top_hz / 1e6,
    )
    if stream.array is not None and candidate.offset is not None:
        az_deg, el_deg = sky.angles_deg(sky.direction(stream, candidate.time_s, candidate.offset))
        ra_deg, dec_deg = sky.to_icrs(az_deg, el_deg, stream.array.site, candidate.mjd)
        return replace(candidate, az_deg=az_deg, el_deg=el_deg, ra_deg=ra_deg, dec_deg=dec_deg)
    if stream.array is None and stream.pointing is not None and stream.pointing.tracked:
        return replace(candidate, ra_deg=stream.pointing.longitude_deg, dec_deg=stream.pointing.latitude_deg)
    return candidate
