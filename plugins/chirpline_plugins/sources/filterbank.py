"""The `filterbank` source: SIGPROC files."""

from pathlib import Path

import numpy as np

import chirpline
from chirpline_plugins.formats import headers, sigproc
from chirpline_plugins.formats.headers import Header
from chirpline_plugins.sources.recording import files, spectra
from chirpline_plugins.sources.recording.options import MAX_MHZ, SpectrumOptions
from chirpline_plugins.sources.recording.timeline import Part, Signal, tracked


class FilterbankFile(Part):
    """Samples run time, IF, channel, with the low bits of a byte first."""

    def __init__(self, path: Path, options: SpectrumOptions) -> None:
        header, self._header_bytes = sigproc.read_header(path)
        self.path = path
        if header.text("data_type", "1") not in ("0", "1"):
            raise header.fault("data_type", "a filterbank has 1")
        if header.text("barycentric", "0") == "1":
            files.warn(f"{path} is barycentred, so its candidates' times are barycentric too.")
        self.signal = _signal(header)
        self._bits = header.choice("nbits", (1, 2, 4, 8, 16, 32))
        self.coding = spectra.coding(self._bits, header.text("signed", "0") != "0", False, options)
        self._ifs = header.integer("nifs", 1, spectra.MAX_IFS, 1)
        self._chosen = spectra.chosen_ifs(path, self._ifs, options.ifs)
        self._spectrum_bytes, rest = divmod(self._ifs * self.signal.band.channels * self._bits, 8)
        if rest:
            raise header.fault("nchans", f"that many {self._bits}-bit samples do not fill whole bytes")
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
        ra, dec = (float(header.text(key, "nan")) for key in ("src_raj", "src_dej"))
        self.target = header.text("source_name", "")
        self.pointing = tracked(15 * sigproc.unpack_angle(ra), sigproc.unpack_angle(dec))

    def first_bytes(self, limit: int) -> np.ndarray:
        spectra_read = min(self.samples, 2 + limit // self._spectrum_bytes)
        return files.read_bytes(self.path, self._header_bytes, spectra_read, self._spectrum_bytes)

    def read_into(self, out: np.ndarray, first: int) -> np.ndarray:
        offset = self._header_bytes + first * self._spectrum_bytes
        packed = files.read_bytes(self.path, offset, len(out), self._spectrum_bytes)
        values = spectra.decoded(packed, self.coding).reshape(len(out), self._ifs, -1)
        out[...] = values[:, self._chosen[0]]
        for index in self._chosen[1:]:
            out += values[:, index]
        return spectra.recorded(packed)[:, None]


def _signal(header: Header) -> Signal:
    channels = header.integer("nchans", 1, files.MAX_CHANNELS)
    step_mhz = float(header.number("foff", -MAX_MHZ, MAX_MHZ))
    if abs(step_mhz) < 1e-9:
        raise header.fault("foff", "a channel has a width")
    return Signal(
        rate_hz=1 / header.number("tsamp", spectra.MIN_SAMPLE_S, spectra.MAX_SAMPLE_S),
        band=spectra.channel_band(float(header.number("fch1", 1e-6, MAX_MHZ)), step_mhz, channels),
        descending=step_mhz < 0,
    )


class FilterbankSource(spectra.SpectrumRecording):
    """SIGPROC filterbank files of 1 to 32 bits."""

    name = "filterbank"
    Options = SpectrumOptions

    def open(self, path: Path) -> Part:
        return FilterbankFile(path, self.options)


@chirpline.hookimpl
def chirpline_plugins() -> list[type]:
    return [FilterbankSource]
