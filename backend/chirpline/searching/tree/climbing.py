"""Lets the tree trigger on coarse pixels, by following each faint peak to its top between them."""

import numpy as np

from chirpline.core.options import SearchOptions
from chirpline.searching.cleaning import Cleaning
from chirpline.searching.tree.strip import Strip
from chirpline.searching.tree.tracks import Track
from chirpline.searching.views import BaselineView, Field


def coarse_share(fine: Field, coarse: Field, search: SearchOptions) -> float:
    """The S/N in the nearest coarse pixel as a share of that in a fine one, 80% of the way to a corner."""
    squares = (coarse.corner * coarse.size / (fine.corner * fine.size)) ** 2
    return float(np.exp(-search.snr_loss * (squares - 1)))


def climbed(
    cleaning: Cleaning, fractions: np.ndarray, triggers: np.ndarray, least: np.ndarray, most: int
) -> np.ndarray:
    """The triggers that reach their `least` S/N, once up to `most` of those nearest below it are climbed."""
    assert isinstance(cleaning.view, BaselineView)
    order = np.argsort(least - triggers["snr"], kind="stable")
    for row in (triggers[index] for index in order[(triggers["snr"] < least)[order]][:most]):
        track = Track(*row["track"].tolist())
        strip = Strip(cleaning, fractions, track, track.width / 2 + 1)
        shares = strip.on_track(track, slice(*row["band"].tolist())) * strip.traces()
        row["offset"], here, top = cleaning.view.best_near(
            strip.spectra(shares, strip.valid)[0], row["offset"]
        )
        row["snr"] += top - here
    return triggers[triggers["snr"] >= least]
