"""How many sub-bands a link can carry."""

import math
from collections.abc import Iterator
from typing import Any

from chirpline.config.deployment import Deployment
from chirpline.core.errors import InputError
from chirpline.planning.prediction import Prediction, middle_dm

METHOD = "chirpolator-subband"
_WORTHWHILE_GAIN = 1.01


def choose(deployment: Deployment, link_bytes_per_s: float) -> dict[str, Any]:
    """The K with the best S/N for the narrowest pulse within the capacity; of two near equals, the lower."""
    if not 0 < link_bytes_per_s < math.inf:
        raise InputError(
            f"--link-bytes-per-s {link_bytes_per_s:g}: give a number above zero, such as 1.25e9."
        )
    trials = list(_trials(deployment))
    fitting = [trial for trial in trials if trial["link_bytes_per_s"] <= link_bytes_per_s]
    highest = max((trial["snr_share"] for trial in fitting), default=0.0)
    best = next((trial for trial in fitting if trial["snr_share"] * _WORTHWHILE_GAIN >= highest), None)
    return {"capacity_bytes_per_s": link_bytes_per_s, "best": best and best["subbands"], "trials": trials}


def _trials(deployment: Deployment) -> Iterator[dict[str, Any]]:
    """K = 1, 2, 4 and so on, until every channel is a sub-band or the method refuses."""
    search, count, channels = deployment.search, 1, 1
    while count <= channels:
        try:
            prediction = Prediction(deployment, METHOD, subbands=count)
        except InputError as error:
            if count == 1:
                raise InputError(f"--link-bytes-per-s plans {METHOD}, which cannot run: {error}") from error
            return
        share = prediction.snr_share(middle_dm(search), search.min_width_s)
        yield {"subbands": count, "snr_share": share, **prediction.figures()}
        count, channels = 2 * count, prediction.integrate.input.band.channels
