"""Runs scenes through the methods in this process."""

from collections import defaultdict
from dataclasses import replace
from functools import partial

import numpy as np

import chirpline
from chirpline.pipeline.graph import Graph
from chirpline.pipeline.inline import InlineRun
from scenes import PULSE, scene, truth

WHOLE_BAND = ["chirpolator", "chimageator"]
TREES = ["fourier-tree", "direct-tree"]
METHODS = [*WHOLE_BAND, "chirpolator-subband", *TREES]
BEAM_DEG = 0.26  # of the scenes' array


def pulse(**changes):
    return PULSE | changes


class Search:
    """`found` and `rejected` hold each method's candidates in order of time."""

    def __init__(self, methods=METHODS, options=None, **changes):
        self.deployment = chirpline.load_deployment(scene(methods=options or {}, **changes), methods=methods)
        self.truth = truth(self.deployment)
        self.run = InlineRun(Graph(self.deployment))
        self._flags = defaultdict(list)
        for name, stage in self.run.stages.items():
            stage.context = replace(stage.context, report_flags=partial(self._note_flags, name))
        self.found, self.rejected, self.links = defaultdict(list), defaultdict(list), defaultdict(list)
        for name, item in self.run.outputs():
            method, _, role = name.partition(".")
            if role == "integrate":
                self.links[method].append(item)
            for candidate in item.candidates if role == "sift" else ():
                (self.rejected if candidate.rejected else self.found)[method].append(candidate)

    def _note_flags(self, name, first_sample, shares, samples_per_row=1):
        method, _, role = name.partition(".")
        if role:
            stream = self.run.graph.output_of(f"{method}.integrate")
            times_s = stream.time_s(first_sample + np.arange(len(shares)) * samples_per_row)
            self._flags[method] += zip(times_s, shares.mean(axis=1), strict=True)

    def flagged_share(self, method, start_s, end_s):
        """Of the band, in the dumps nearest to a span of time."""
        times_s, shares = np.array(sorted(self._flags[method])).T
        return np.interp(np.linspace(start_s, end_s, 100), times_s, shares).mean()


def apart_deg(candidate, true):
    return np.degrees(np.hypot(*np.subtract(candidate.offset, true.offset)))
