"""Writes an image as FITS and as PNG, both with sky coordinates."""

import math
import warnings
from pathlib import Path

from astropy.io import fits
from astropy.visualization.wcsaxes import WCSAxes
from astropy.visualization.wcsaxes.frame import EllipticalFrame, RectangularFrame
from astropy.wcs import WCS, FITSFixedWarning
from matplotlib.figure import Figure

import chirpline
from chirpline_plugins.commands.interferometry.imaging import Image

FORMAT_VERSION = 1


def write_fits(path: Path, image: Image, telescope: str) -> None:
    fits.writeto(path, image.snr, _header(image, telescope), overwrite=True)


def write_png(path: Path, image: Image, telescope: str) -> None:
    figure = Figure(figsize=(8, 7), dpi=120)
    axes = _sky_axes(figure, image)
    shown = axes.imshow(image.snr, origin="lower", cmap="magma")
    figure.colorbar(shown, figure.add_axes((0.88, 0.08, 0.025, 0.82)), label="S/N")
    axes.plot(*image.peak_pixel(), "o", markersize=22, markerfacecolor="none", markeredgecolor="cyan")
    peak, band = image.peak(), image.stream.band
    title = (
        f"{telescope:.40}: {image.antennas} antennas, {band.bottom_hz / 1e6:.1f} to "
        f"{band.top_hz / 1e6:.1f} MHz, {image.duration_s:.3g} s\n"
        f"Peak S/N {peak.snr:.1f} at RA {peak.ra_deg:.3f}°, Dec {peak.dec_deg:.3f}° "
        f"(azimuth {peak.az_deg:.2f}°, elevation {peak.el_deg:.2f}°)"
    )
    figure.suptitle(title, parse_math=False, fontsize=11)
    with warnings.catch_warnings(action="ignore"):  # glyphs that the font lacks, and grid lines off the sky
        figure.savefig(path)


def _sky_axes(figure: Figure, image: Image) -> WCSAxes:
    with warnings.catch_warnings(action="ignore", category=FITSFixedWarning):
        wcs = WCS(_header(image, ""))
    # The corners of a square about a wide field are off the sky, where no coordinate can be marked.
    wide = len(image.snr) * image.pixel > 1
    frame = EllipticalFrame if wide else RectangularFrame
    axes = WCSAxes(figure, (0.12, 0.08, 0.74, 0.8), wcs=wcs, frame_class=frame)
    figure.add_axes(axes)
    axes.grid(color="grey", alpha=0.6, linewidth=0.5)
    labels, sides = ("Right ascension", "Declination"), "cv" if wide else "bl"
    for coordinate, label, side in zip(axes.coords, labels, sides, strict=True):
        coordinate.set_format_unit("deg", decimal=True)
        coordinate.set_ticklabel_position(side)
        coordinate.set_ticks_position(side)
        coordinate.set_ticklabel(color="white" if side == "v" else "black")
        coordinate.set_axislabel(" " if wide else f"{label} (ICRS)")
        if wide:
            coordinate.set_ticks(number=12 if side == "c" else 6)
    if wide:
        figure.text(
            0.49, 0.01, "ICRS: right ascension around the rim, declination down the middle", ha="center"
        )
    return axes


def _header(image: Image, telescope: str) -> fits.Header:
    stream, site = image.stream, image.stream.array.site
    middle, pixel_deg = len(image.snr) // 2 + 1, math.degrees(image.pixel)
    cards = {
        "CTYPE1": "RA---SIN",
        "CRVAL1": stream.pointing.longitude_deg % 360,
        "CRPIX1": middle,
        "CDELT1": -pixel_deg,
        "CUNIT1": "deg",
        "CTYPE2": "DEC--SIN",
        "CRVAL2": stream.pointing.latitude_deg,
        "CRPIX2": middle,
        "CDELT2": pixel_deg,
        "CUNIT2": "deg",
        "LONPOLE": 180.0,
        "RADESYS": "ICRS",
        "TIMESYS": "UTC",
        "MJD-OBS": stream.mjd(0.0),
        "MJD-AVG": image.mjd,
        "XPOSURE": (image.duration_s, "[s]"),
        "OBSGEO-B": site.latitude_deg,
        "OBSGEO-L": site.longitude_deg,
        "OBSGEO-H": site.height_m,
        "FREQ": (stream.band.centre_hz, "[Hz] centre of the band"),
        "BANDWID": (stream.band.width_hz, "[Hz]"),
        "BTYPE": ("S/N", "in sigmas of the thermal noise"),
        "TELESCOP": telescope.encode("unicode_escape").decode()[:60],
        "ORIGIN": f"Chirpline {chirpline.__version__}",
        "CHIRPVER": (FORMAT_VERSION, "version of this header"),
    }
    header = fits.Header()
    header.update(cards)
    return header
