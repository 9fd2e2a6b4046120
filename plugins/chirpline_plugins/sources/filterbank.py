"""The `filterbank` source: SIGPROC files."""

from pathlib import Path

import numpy as np

import chirpline
from chirpline_plugins.formats import headers, sigproc
from chirpline_plugins.formats.bits import decoded
from chirpline_plugins.formats.headers import Header
from chirpline_plugins.sources.recording import files, spectra
from chirpline_plugins.sources.recording.options import SpectrumOptions
from chirpline_plugins.sources.recording.timeline import Part, Signal, tracked


class FilterbankFile(spectra.SpectrumFile):
    """Samples run time, IF, channel, with the low bits of a byte first."""

    def __init__(self, path: Path, options: SpectrumOptions) -> None:
        contents = sigproc.read_header(path)
        self.path, self._header_bytes, values = path, contents.size, contents.values
        header = Header(path, values)
        if values.get("data_type", 1) not in (0, 1):
            raise header.fault("data_type", "a filterbank has 1; 2 and 6 are already dedispersed")
        if contents.unknown:
            files.warn(f"{path}: the header's key {contents.unknown[0]!r} is not SIGPROC's, and is ignored.")
        for key in ("barycentric", "pulsarcentric"):
            if values.get(key) == 1:
                files.warn(f"{path} has {key} = 1, so its candidates' times are {key} too.")
        if values.get("refdm", 0) > 0 and not options.coherent_dm:
            spectra.warn_dedispersed(path, f"refdm is {values['refdm']:g}")
        self.signal = _signal(header, contents.channels, options.frequency_unit)
        bits = header.choice("nbits", (1, 2, 4, 8, 16, 32))
        self._ifs = header.integer("nifs", 1, spectra.MAX_IFS, 1)
        self._chosen = spectra.chosen_ifs(path, self._ifs, options.ifs)
        self._spectrum_bytes, rest = divmod(self._ifs * self.signal.band.channels * bits, 8)
        if rest:
            raise header.fault("nchans", f"that many {bits}-bit samples do not fill whole bytes")
        if options.start_utc:
            self.start_s = headers.utc_to_posix_s(options.start_utc)
        else:
            self.start_s = headers.mjd_to_posix_s(
                header.number("tstart", 0, headers.MAX_MJD, option="start_utc")
            )
        self.samples, rest = divmod(path.stat().st_size - self._header_bytes, self._spectrum_bytes)
        if (declared := int(header.text("nsamples", "0"))) > self.samples:
            files.warn_truncated(path, f"it has {self.samples} of {declared} spectra")
        elif rest:
            files.warn_truncated(path, "it ends within a spectrum")
        if options.signed is None and bits < 32:
            header.assume("signed", "the samples are unsigned")
        signed: bool | np.ndarray = values.get("signed", 0) < 0
        if values.get("signed", 0) > 0:  # SIGPROC means unsigned by it, and PRESTO signed.
            step = max(1, self.samples // 256)
            signed = self._some_spectra(self._header_bytes, self.samples // step, step * self._spectrum_bytes)
        self.coding = spectra.coding(bits, signed, contents.big_endian and bits > 8, options)
        ra, dec = values.get("src_raj", 0), values.get("src_dej", 0)
        self.pointing = tracked(15 * sigproc.unpack_angle(ra), sigproc.unpack_angle(dec))
        if not self.pointing and not {ra, dec} <= {0, -1}:
            files.warn(f"{path}: src_raj and src_dej are not hhmmss and ddmmss. Candidates get no position.")
        self.target = header.text("source_name", "")
        self.labels = {
            "frame": "barycentric" if values.get("barycentric") == 1 else "",
            "telescope": sigproc.TELESCOPES.get(values.get("telescope_id", 0), ""),
            "backend": sigproc.BACKENDS.get(values.get("machine_id", 0), ""),
            "beam": header.text("ibeam", "") if values.get("nbeams", 0) > 1 else "",
        }

    def first_bytes(self, limit: int) -> np.ndarray:
        spectra_read = min(self.samples, 2 + limit // self._spectrum_bytes)
        return self._some_spectra(self._header_bytes, spectra_read, self._spectrum_bytes, limit)

    def read_into(self, out: np.ndarray, first: int) -> np.ndarray:
        offset = self._header_bytes + first * self._spectrum_bytes
        packed = files.read_bytes(self.path, offset, len(out), self._spectrum_bytes)
        values = decoded(packed, self.coding).reshape(len(out), self._ifs, -1)
        out[...] = values[:, self._chosen[0]]
        for index in self._chosen[1:]:
            out += values[:, index]
        return spectra.recorded(packed)[:, None]


def _signal(header: Header, table: list[float], unit: str | None) -> Signal:
    channels = header.integer("nchans", 1, files.MAX_CHANNELS, len(table) or None)
    sample_s = header.number("tsamp", spectra.MIN_SAMPLE_S, spectra.MAX_SAMPLE_S)
    if table and len(table) != channels:
        raise header.fault("nchans", f"the header has {len(table)} values of fchannel")
    if len(table) > 1:
        return spectra.signal(header.path, "fchannel", np.array(table), None, sample_s, unit)
    first = float(header.number("fchannel" if table else "fch1", 0, 1e13))
    if not (step := float(header.number("foff", -1e13, 1e13))):
        raise header.fault("foff", "a channel has a width")
    centres = first + step * np.arange(channels)
    return spectra.signal(header.path, "fch1 and foff", centres, step, sample_s, unit)


class FilterbankSource(spectra.SpectrumRecording):
    """SIGPROC filterbank files of 1 to 32 bits."""

    name = "filterbank"
    Options = SpectrumOptions

    def open(self, path: Path) -> Part:
        return FilterbankFile(path, self.options)


@chirpline.hookimpl
def chirpline_plugins() -> list[type]:
    return [FilterbankSource]
