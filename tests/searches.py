"""Runs scenes through the methods in this process."""

from collections import defaultdict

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
        self.found, self.rejected, self.links = defaultdict(list), defaultdict(list), defaultdict(list)
        for name, item in self.run.outputs():
            method, _, role = name.partition(".")
            if role == "integrate":
                self.links[method].append(item)
            for candidate in item.candidates if role == "sift" else ():
                (self.rejected if candidate.rejected else self.found)[method].append(candidate)


def apart_deg(candidate, true):
    return np.degrees(np.hypot(*np.subtract(candidate.offset, true.offset)))
