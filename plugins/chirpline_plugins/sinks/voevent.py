"""Candidates as VOEvent 2.0 packets."""

import math
from datetime import UTC, datetime
from typing import Any, Literal
from urllib.parse import quote
from xml.etree.ElementTree import Element, ElementTree, SubElement, indent

import erfa
from pydantic import Field

import chirpline
from chirpline import Candidate, Sink, Stream, dispersion
from chirpline_plugins.sinks.files import out_dir, whole_file
from chirpline_plugins.sinks.other_tools import beam_radius_deg, best_values, search_error_deg
from chirpline_plugins.sinks.text import printable, utc

_NAMESPACE = "http://www.ivoa.net/xml/VOEvent/v2.0"
_SYSTEM = "UTC-ICRS-TOPO"
_ISO = "%Y-%m-%dT%H:%M:%S.%f"


class VOEventOptions(chirpline.Options):
    """The `[sinks.voevent]` table."""

    role: Literal["test", "observation"] = "test"
    """Subscribers act on an observation, and ignore a test."""
    stream: str = Field("ivo://example/chirpline", pattern=r"^ivo://[A-Za-z0-9._~-]{3,}(/[A-Za-z0-9._~-]+)+$")
    """The IVORN of your stream of events, as in ivo://org.observatory/pulses."""
    beam_radius_deg: float | None = Field(None, gt=0, le=180)
    """The beam's radius for a file of spectra, if not half of PSRFITS's BMAJ. A position needs one."""
    known_sources: bool = False
    """Whether to send candidates that match `search.catalogue` too."""
    contact_name: str | None = None
    """Whom to ask about an event. By default, the telescope."""
    contact_email: str | None = None
    """That contact's address."""
    gain_k_per_jy: float | None = Field(None, gt=0, allow_inf_nan=False)
    """The telescope's gain, which events pass on."""
    tsys_k: float | None = Field(None, gt=0, allow_inf_nan=False)
    """The system temperature, which events pass on."""


class VOEvent(Sink):
    """Writes `voevents/NAME.xml` for each candidate, unless it is injected, known or not confirmed."""

    name = "voevent"
    Options = VOEventOptions
    options: VOEventOptions

    def describe(self, stream: Any) -> Stream:
        self._stream: Stream = stream
        self._telescope = self.context.telescope or stream.labels.get("telescope")
        given_deg = None if stream.array else self.options.beam_radius_deg
        self._beam_deg = given_deg or beam_radius_deg(stream)
        return stream

    def write(self, candidate: Candidate) -> None:
        path = out_dir(self.context) / "voevents" / f"{candidate.name}.xml"
        is_known = candidate.known_source is not None and not self.options.known_sources
        is_doubted = str(candidate.columns.get("refined_status")).startswith("not confirmed")
        if candidate.injected or is_known or is_doubted:
            self.counters["withheld"] += 1
        elif not path.exists():
            with whole_file(path) as partial:
                ElementTree(self._packet(candidate)).write(partial, "UTF-8", xml_declaration=True)
            self.counters["events"] += 1

    def _packet(self, candidate: Candidate) -> Element:
        best, options = best_values(candidate), self.options
        ivorn = f"{options.stream}#{utc(self._stream, 0):%Y%m%dT%H%M%S}_{quote(candidate.name)}"
        root = Element(
            "voe:VOEvent", {"xmlns:voe": _NAMESPACE}, version="2.0", role=options.role, ivorn=ivorn
        )
        who = SubElement(root, "Who")
        _add(who, "AuthorIVORN", options.stream)
        _add(who, "Date", f"{datetime.now(UTC):{_ISO}}")
        author = SubElement(who, "Author")
        _add(author, "contactName", printable(options.contact_name or self._telescope or "Chirpline"))
        if options.contact_email:
            _add(author, "contactEmail", printable(options.contact_email))
        self._add_what(SubElement(root, "What"), best)
        self._add_where_when(SubElement(SubElement(root, "WhereWhen"), "ObsDataLocation"), best)
        how = f"Chirpline {chirpline.__version__}, method {printable(candidate.method)}"
        _add(SubElement(root, "How"), "Description", how)
        _add(SubElement(root, "Why"), "Concept", "Dispersed radio pulse candidate")
        indent(root)
        return root

    def _add_what(self, what: Element, best: Candidate) -> None:
        stream, labels, options = self._stream, self._stream.labels, self.options
        infinite_s = best.time_s + dispersion.delay_s(best.dm, math.inf, stream.top_hz)
        beam_arcmin, ellipse = (
            self._beam_deg and 60 * self._beam_deg,
            "instr.beam;pos.errorEllipse;phys.angSize",
        )
        gl_deg = gb_deg = None
        if best.ra_deg is not None and best.dec_deg is not None:
            gl_deg, gb_deg = map(math.degrees, erfa.icrs2g(*map(math.radians, (best.ra_deg, best.dec_deg))))
        # The names and units are the FRB VOEvent standard's (Petroff et al. 2017). MM is arcminutes.
        groups = {
            "observatory parameters": [
                ("telescope", self._telescope, "instr.tel", ""),
                ("beam_semi-major_axis", beam_arcmin, f"{ellipse}.smajAxis", "MM"),
                ("beam_semi-minor_axis", beam_arcmin, f"{ellipse}.sminAxis", "MM"),
                ("sampling_time", 1e3 / stream.sample_rate_hz, "time.resolution", "ms"),
                ("centre_frequency", stream.band.centre_hz / 1e6, "em.freq;instr", "MHz"),
                ("bandwidth", stream.band.width_hz / 1e6, "instr.bandwidth", "MHz"),
                ("nchan", stream.band.channels, "meta.number;em.freq;em.bin", ""),
                ("npol", stream.polarisations if stream.array else None, "meta.number", ""),
                ("bits_per_sample", int(labels.get("bits", 0)) or None, "meta.number", ""),
                ("gain", options.gain_k_per_jy, "instr.calib", "K/Jy"),
                ("tsys", options.tsys_k, "phot.antennaTemp", "K"),
                ("backend", labels.get("backend") or "Chirpline", "instr", ""),
                ("beam", labels.get("beam"), "meta.id;instr.beam", ""),
            ],
            "event parameters": [
                ("dm", best.dm, "phys.dispMeasure", "pc/cm^3"),
                ("dm_error", best.columns.get("refined_dm_error"), "stat.error;phys.dispMeasure", "pc/cm^3"),
                ("width", best.width_s and best.width_s * 1e3, "time.duration;src.var.pulse", "ms"),
                ("snr", best.snr, "stat.snr", ""),
                ("gl", gl_deg, "pos.galactic.lon", "Degrees"),
                ("gb", gb_deg, "pos.galactic.lat", "Degrees"),
                ("reference_frequency", stream.top_hz / 1e6, "em.freq", "MHz"),
                ("time_at_infinite_frequency", f"{utc(stream, infinite_s):{_ISO}}", "time.epoch", ""),
                ("known_source", best.known_source, "meta.id", ""),
                ("caveat", best.caveat, "meta.note", ""),
                ("refined_status", best.columns.get("refined_status"), "meta.code.status", ""),
            ],
        }
        for title, parameters in groups.items():
            group = SubElement(what, "Group", name=title)
            for name, value, ucd, unit in parameters:
                if value not in (None, ""):
                    kind = "string" if isinstance(value, str) else "int" if type(value) is int else "float"
                    text = printable(value) if isinstance(value, str) else f"{value:.10g}"
                    units = {"unit": unit} if unit else {}
                    SubElement(group, "Param", units, name=name, value=text, ucd=ucd, dataType=kind)

    def _add_where_when(self, location: Element, best: Candidate) -> None:
        observatory = SubElement(location, "ObservatoryLocation", id="GEOSURFACE")
        if self._stream.array is not None:
            site = self._stream.array.site
            position = SubElement(_coordinates(observatory, "UTC-GEOD-TOPO"), "Position3D", unit="deg-deg-m")
            _add_values(position, site.longitude_deg, site.latitude_deg, site.height_m)
        coordinates = _coordinates(SubElement(location, "ObservationLocation"), _SYSTEM)
        instant = SubElement(SubElement(coordinates, "Time", unit="s"), "TimeInstant")
        _add(instant, "ISOTime", f"{utc(self._stream, best.time_s):{_ISO}}")
        if best.ra_deg is not None and best.dec_deg is not None and (radius_deg := self._radius_deg(best)):
            position = SubElement(coordinates, "Position2D", unit="deg")
            _add(position, "Name1", "RA")
            _add(position, "Name2", "Dec")
            _add_values(position, best.ra_deg, best.dec_deg)
            _add(position, "Error2Radius", f"{radius_deg:.4g}")

    def _radius_deg(self, best: Candidate) -> float | None:
        """The two refined errors in quadrature, or else how far off a search can be."""
        if best.columns.get("refined_status") == "confirmed":
            return math.hypot(
                *(float(best.columns.get(f"refined_{a}_error_deg") or 0) for a in ("ra", "dec"))
            )
        return search_error_deg(best, self._stream) or self._beam_deg


def _add(parent: Element, tag: str, text: str) -> None:
    SubElement(parent, tag).text = text


def _coordinates(parent: Element, system: str) -> Element:
    SubElement(parent, "AstroCoordSystem", id=system)
    return SubElement(parent, "AstroCoords", coord_system_id=system)


def _add_values(position: Element, *values: float) -> None:
    parent = SubElement(position, f"Value{len(values)}")
    for axis, value in enumerate(values, 1):
        _add(parent, f"C{axis}", f"{value:.7f}")


@chirpline.hookimpl
def chirpline_plugins() -> list[type]:
    return [VOEvent]
