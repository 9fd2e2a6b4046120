"""Fits one chirp finely, gives its S/N against the sky around it, and takes it out of the window."""

import itertools
import math
from collections.abc import Iterator

import numpy as np

from chirpline.core.candidate import Candidate, Cutout
from chirpline.core.options import SearchOptions
from chirpline.kernels.tracks import weighted_sum
from chirpline.searching.caveats import (
    ABOVE_DMS,
    BELOW_DMS,
    CUT_SHORT,
    LEAST_COVERAGE,
    MOSTLY_MASKED,
    NO_POINT_SOURCE,
    OUTSIDE,
)
from chirpline.searching.chirp.bank import RunningSums, running_total
from chirpline.searching.history import Window
from chirpline.searching.locating import SIDELOBE_SHARE, Location, is_unfocused_pulse, locate
from chirpline.searching.noise import red_excess, white_excess
from chirpline.searching.views import View

_MOVES = np.array(
    sorted(itertools.product(range(-2, 3), repeat=2), key=lambda move: math.hypot(*move)), float
)
_STEADY_SIGMAS = 2.5
_MOST_UNFOCUSED = 4.0
_OFF_PULSE_PIECES = 15


class ChirpFit:
    """The best chirp and direction near a trigger."""

    def __init__(
        self, window: Window, sums: RunningSums, view: View, search: SearchOptions,
        chirp: np.ndarray, offset: np.ndarray,
    ) -> None:  # fmt: skip
        self._window, self._sums, self._view, self._search = window, sums, view, search
        self._bank = sums.bank
        self.chirp, self._offset = chirp, offset
        self._fit()
        for _ in range(2):  # the first fit is of a trace, and may be short of the pulse's ends
            if self._give_flags_back():
                self._sums = RunningSums(window, self._bank)
                self._fit()

    def _fit(self) -> None:
        self._climb()
        self._view.follow_antennas(self._window.antenna_dumps_within(self.chirp[0], self.chirp[:2].sum()))
        self._location: Location = locate(self._view, self._spectra(), self._search.threshold_snr)
        assert self._view.field is not None
        has_jumped = np.hypot(*(self._location.offset - self._offset)) > self._view.field.size
        self._offset = self._location.offset
        if has_jumped:
            self._climb()

    def _steps(self) -> Iterator[tuple[int, int, slice]]:
        """Each step's number, sub-band and dumps, with room for the pulse's wings."""
        wings = 0.3 * self._bank.dwell(self.chirp) + 2 * self._bank.widest + 2
        starts, ends = self._bank.edges((self.chirp + np.array([0, 0, wings]))[None], self._window.samples)
        for step, subband in enumerate(self._bank.subband_of_step.tolist()):
            yield step, subband, slice(starts[step, 0], ends[step, 0])

    def _give_flags_back(self) -> bool:
        """Return to the window those flagged dumps near the chirp that a source in its direction explains."""
        window, flagged, has_any = self._window, self._window.flagged, False
        if flagged is None or not self._location.is_point:
            return False
        weights, power = self._view.weights(self._offset), self._view.source_power(self._offset)

        def powers(step: int, subband: int, span: slice) -> tuple[np.ndarray, np.ndarray]:
            """Each flagged dump's power above its noise, and the part of that which is in the beam."""
            dumps, shares = flagged.data[:, subband, :, span], flagged.valid[subband, span]
            amplitudes = np.maximum(np.einsum("bpt,bp->t", dumps, weights[:, step]), 0)
            return (dumps**2).sum(axis=(0, 1)) - dumps[..., :1].size * shares, power * amplitudes**2

        # With poor calibration a pulse has more power than its beam shows, all along its sweep.
        sums = np.array([np.sum(powers(*step), axis=1) for step in self._steps()])
        margin = 2 * np.clip(np.median(sums[:, 0] / np.maximum(sums[:, 1], 1e-9)), 1, _MOST_UNFOCUSED)
        for step, subband, span in self._steps():
            dumps, shares = flagged.data[:, subband, :, span], flagged.valid[subband, span]
            excess, seen = powers(step, subband, span)
            is_own = (shares > 0) & (seen > 0) & (margin * seen > excess)
            window.data[:, subband, :, span] += dumps * is_own
            window.valid[subband, span] += shares * is_own
            dumps *= ~is_own
            shares *= ~is_own
            has_any |= bool(is_own.any())
        return has_any

    def candidate(self, untouched: RunningSums) -> Candidate:
        """`untouched` is the window before any pulse was taken out, which takes noise with it."""
        stream, location, noise = self._view.stream, self._location, self._noise(untouched)
        snr = self._snr_over_steady_sky() / noise
        return Candidate(
            snr=snr,
            time_s=self._time_s(self.chirp[0]),
            dm=float(self.chirp[1] / self._bank.dumps_per_dm),
            offset=(float(self._offset[0]), float(self._offset[1])) if location.is_point else None,
            resolution_s=float(self._bank.dwell(self.chirp) / stream.sample_rate_hz),
            sidelobe_share=SIDELOBE_SHARE if location.is_point else 1.0,
            caveat=location.caveat or self._caveat(),
            rejected=self._objection(),
            cutouts=self._cutouts(noise) if snr >= self._search.threshold_snr else {},
        )

    def remove(self) -> np.ndarray:
        """Take the pulse out of the window. Returns running totals (subband, time + 1) of what may be left.

        A point source is projected out, which keeps pulses from elsewhere that overlap it. Anything else
        is masked.
        """
        window, weights = self._window, self._view.weights(self._offset)
        is_point = self._location.is_point and self._objection() in (None, OUTSIDE)
        leak, response = np.zeros(window.valid.shape), self._view.response(self._offset)
        for step, subband, span in self._steps():
            dumps = window.data[:, subband, :, span]
            if is_point:
                amplitudes = np.einsum("bpt,bp->t", dumps, weights[:, step])
                dumps -= response[:, step, :, None] * amplitudes
                leak[subband, span] = max(self._location.leak_share, SIDELOBE_SHARE) * amplitudes
            else:
                dumps[:] = window.valid[subband, span] = 0
        return running_total(leak)

    def _spectra(self) -> np.ndarray:
        edges = self._bank.edges(self.chirp[None], self._window.samples)
        spectra = self._sums.spectra(*edges, self._sums.scales(self.chirp[None], *edges))
        self._view.operations += spectra.size
        return spectra[..., 0]

    def _snr(self, chirps: np.ndarray, offsets: np.ndarray, sums: RunningSums | None = None) -> np.ndarray:
        edges, sums = self._bank.edges(chirps, self._window.samples), sums or self._sums
        beams = self._view.sweep_sums(sums.data, self._bank.subband_of_step, edges, offsets)
        return beams * sums.scales(chirps, *edges)

    def _offsets_for(self, chirps: np.ndarray) -> np.ndarray:
        """Phase is frequency times delay, so a chirp at another time explains it from another radius."""
        shares = np.linspace(0.1, 0.9, 5)[:, None]
        there = (self.chirp[0] + self.chirp[1] * shares - chirps[:, 0]) / np.maximum(chirps[:, 1], 1)
        reach = 1 / self._bank.subbands
        there = np.clip(there, np.maximum(shares - reach, -0.1), shares + reach)
        ratio = (self._bank.frequency_hz(shares) / self._bank.frequency_hz(there)).mean(axis=0)
        return np.minimum(ratio, 0.999 / max(np.hypot(*self._offset), 1e-9))[:, None] * self._offset

    def _climb(self) -> None:
        bank, share = self._bank, 0.25
        for _ in range(40):
            self._offset = self._view.climb(self._spectra(), self._offset, steps=1)
            dwell = max(bank.dwell(self.chirp), 2.0)
            moves = _MOVES * dwell * share
            chirps = self.chirp + np.column_stack([moves[:, 0], moves[:, 1] - moves[:, 0], 0 * moves[:, 0]])
            if bank.subbands > 1:
                chirps = np.concatenate(
                    [chirps, self.chirp + np.outer([-2, -1, 1, 2], (0, 0, dwell * share))]
                )
            chirps[:, 1:] = np.clip(chirps[:, 1:], (1, 0), (2 * bank.longest, 3 * bank.widest))
            offsets = self._offsets_for(chirps)
            # Masked time adds neither signal nor noise, so only this keeps a chirp from wandering into it.
            best = int(
                (self._snr(chirps, offsets) * np.minimum(self._coverage(chirps) + 0.05, 1) ** 0.1).argmax()
            )
            self.chirp, self._offset = chirps[best], offsets[best]
            if best == 0 and (share := share / 2) < max(0.4 / dwell, 0.005):
                break

    def _noise(self, untouched: RunningSums) -> float:
        """The noise of S/N on copies of the chirp at other times: 1 as a rule."""
        noise, dwell = 1.0, max(self._bank.dwell(self.chirp), 1.0)
        for share, excess in ((min(1.0, 2 / dwell), white_excess), (1.0, red_excess)):
            shifts = (
                1.2 * self.chirp[1] + self.chirp[2] + self._bank.widest + np.arange(200) * (dwell * share + 1)
            )
            copies = self.chirp * (1, share, share) + np.outer(
                np.concatenate([-shifts[::-1], shifts]), (1, 0, 0)
            )
            copies = copies[self._coverage(copies) > LEAST_COVERAGE]
            noise = max(noise, excess(self._snr(copies, np.tile(self._offset, (len(copies), 1)), untouched)))
        return noise

    def _coverage(self, chirps: np.ndarray) -> np.ndarray:
        return self._sums.coverage(chirps, *self._bank.edges(chirps, self._window.samples))

    def _caveat(self) -> str | None:
        if self._is_cut_short():
            return CUT_SHORT
        return ABOVE_DMS if self._is_above_dms() else None

    def _is_above_dms(self) -> bool:
        return self.chirp[1] > self._bank.longest + 0.2 * self._bank.dwell(self.chirp)

    def _is_cut_short(self) -> bool:
        """Whether the sweep may go on into masked time, so that its length, and so the DM, is in doubt."""
        if self._bank.subbands > 1:
            return bool(self._coverage(self.chirp[None])[0] < 0.6)
        start, sweep, _ = self.chirp
        reach = max(0.1 * sweep, 2)
        beyond = np.array([(start - reach, reach, 0), (start + sweep, reach, 0)])
        return bool(self._coverage(beyond).min() < 0.5 * self._coverage(self.chirp[None])[0])

    def _snr_over_steady_sky(self) -> float:
        """A sweep is a good part of the span that the steady mean came from, so that mean holds some of the
        pulse. Here it is put back and measured again off the pulse, and taken out only if significant."""
        window, bank, chirps = self._window, self._bank, self.chirp[None]
        edges = bank.edges(chirps, window.samples)
        shares = self._sums.variances(*edges)[:, 0].astype(np.float32) * self._sums.scales(chirps, *edges)[0]
        weights, response = (
            (by_step * shares[:, None]).reshape(len(by_step), bank.subbands, -1, by_step.shape[2]).sum(axis=2)
            for by_step in (self._view.weights(self._offset), self._view.response(self._offset))
        )
        snr = float(self._snr(chirps, self._offset[None])[0])
        taken = float((weights * window.steady).sum())

        valid, dumps = window.valid.mean(axis=0), np.arange(window.samples)
        margin = 0.1 * bank.dwell(self.chirp) + bank.widest
        off = np.flatnonzero(
            (valid > 0) & ((dumps < edges[0].min() - margin) | (dumps > edges[1].max() + margin))
        )
        if len(off) < 3:
            return snr
        effect = weighted_sum(window.data, weights, np.zeros(bank.subbands, np.int64), window.samples).sum(
            axis=0
        )
        pieces = np.array_split(off, min(_OFF_PULSE_PIECES, len(off)))
        sums, dumps = np.array([(effect[piece].sum(), valid[piece].sum()) for piece in pieces]).T
        variance = max(float((weights * response).sum()), 1e-12)
        apart = abs(sums / dumps - np.median(sums / dumps)) * np.sqrt(dumps)
        is_quiet = apart <= max(3 * variance**0.5, np.median(apart))
        steady = taken + float(sums[is_quiet].sum() / dumps[is_quiet].sum())
        error = math.sqrt(variance / dumps[is_quiet].sum())
        belief = max(0.0, 1 - (_STEADY_SIGMAS * error / max(abs(steady), 1e-9)) ** 4)
        return (snr + taken - belief * steady) / math.hypot(1, belief * error)

    def _objection(self) -> str | None:
        # A pulse's sweep may be fitted too short, but interference gets no benefit of the doubt.
        if self.chirp[1] < (0.5 if self._location.is_point else 1) * self._bank.shortest:
            return BELOW_DMS
        if not self._location.is_point:
            edges = self._bank.edges(self.chirp[None], self._window.samples)
            spectra = self._sums.spectra(*edges, np.ones(1, np.float32))[..., 0]
            variances = self._sums.variances(*edges)[:, 0]
            if self._is_above_dms() or not is_unfocused_pulse(self._view, spectra, variances):
                return NO_POINT_SOURCE
        if self._coverage(self.chirp[None])[0] < LEAST_COVERAGE / 2:
            return MOSTLY_MASKED
        return OUTSIDE if self._location.is_outside else None

    def _cutouts(self, noise: float) -> dict[str, Cutout]:
        dwell = max(self._bank.dwell(self.chirp), 4.0)
        starts = self.chirp[0] + np.linspace(-1.5, 1.5, 31) * dwell
        sweeps = self.chirp[1] + np.linspace(-1, 1, 15) * min(3 * dwell, 0.7 * self.chirp[1])
        rows = [
            np.column_stack([starts, np.full((len(starts), 2), (sweep, self.chirp[2]))]) for sweep in sweeps
        ]
        plane = (np.array([self._snr(row, self._offsets_for(row)) for row in rows]) / noise).astype(
            np.float32
        )
        early, late = _outer_edges(starts)
        times_s = self._time_s(early), self._time_s(late)
        assert self._location.cutout is not None
        return {
            "sky": self._location.cutout,
            "dm_time": Cutout(plane, times_s, _outer_edges(sweeps / self._bank.dumps_per_dm)),
            "profile": Cutout(plane[len(plane) // 2], times_s),
        }

    def _time_s(self, position: float) -> float:
        return float(self._view.stream.time_s(self._window.first + position - 0.5))


def _outer_edges(centres: np.ndarray) -> tuple[float, float]:
    half = (centres[1] - centres[0]) / 2
    return float(centres[0] - half), float(centres[-1] + half)
