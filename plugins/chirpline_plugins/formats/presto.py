"""PRESTO's `.inf`, which describes a time series, or the series that a list of pulses counts in."""

from fractions import Fraction

import chirpline
from chirpline import Band, Pointing, Stream, sky
from chirpline_plugins.formats.headers import DAY_S, POSIX_EPOCH_MJD


def inf_text(
    name: str,
    stream: Stream,
    *,
    telescope: str,
    target: Pointing | None,
    band: Band,
    samples: int,
    sample_s: float,
    dm: float,
    beam_deg: float,
    note: str,
) -> bytes:
    """PRESTO reads these lines by their order, and their values from column 41."""
    ra_deg, dec_deg = (target.longitude_deg, target.latitude_deg) if target else (0.0, 0.0)
    if target and not target.tracked and stream.array:
        ra_deg, dec_deg = sky.to_icrs(ra_deg, dec_deg, stream.array.site, stream.mjd(0))
    day, fraction = divmod(Fraction(stream.start_ns, 10**9 * DAY_S) + POSIX_EPOCH_MJD, 1)
    lines = {
        "Data file name without suffix": name,
        "Telescope used": _word(telescope or stream.labels.get("telescope")),
        "Instrument used": _word(stream.labels.get("backend") or "Chirpline"),
        "Object being observed": _word(stream.labels.get("source")),
        "J2000 Right Ascension (hh:mm:ss.ssss)": _sexagesimal(ra_deg % 360 / 15),
        "J2000 Declination     (dd:mm:ss.ssss)": _sexagesimal(dec_deg),
        "Data observed by": "Unknown",
        "Epoch of observation (MJD)": f"{day}.{int(fraction * 10**15):015d}",
        "Barycentered?           (1 yes, 0 no)": int(stream.labels.get("frame") == "barycentric"),
        "Number of bins in the time series": samples,
        "Width of each time series bin (sec)": f"{sample_s:.15g}",
        "Any breaks in the data? (1 yes, 0 no)": 0,
        "Type of observation (EM band)": "Radio",
        "Beam diameter (arcsec)": f"{3600 * beam_deg:.4g}",
        "Dispersion measure (cm-3 pc)": f"{dm:.12g}",
        "Central freq of low channel (MHz)": f"{band.frequencies_hz[0] / 1e6:.12g}",
        "Total bandwidth (MHz)": f"{band.width_hz / 1e6:.12g}",
        "Number of channels": band.channels,
        "Channel bandwidth (MHz)": f"{band.channel_width_hz / 1e6:.12g}",
        "Data analyzed by": f"Chirpline {chirpline.__version__}",
    }
    text = "".join(f" {key:<39}=  {value}\n" for key, value in lines.items())
    return f"{text} Any additional notes:\n    {note}\n".encode("ascii", "replace")


def _word(text: str | None) -> str:
    """It must stay on its line, and fit PRESTO's buffers."""
    return "".join(c if c.isprintable() and c != "=" else " " for c in text or "").strip()[:39] or "Unknown"


def _sexagesimal(value: float) -> str:
    minutes, steps = divmod(round(abs(value) * 36_000_000), 600_000)
    return f"{'-' * (value < 0)}{minutes // 60:02d}:{minutes % 60:02d}:{steps / 10_000:07.4f}"
