"""Which rows a dedispersion tree adds, and in what order.

Nodes are runs of channels, numbered as a heap: node 1 is the band, and node i splits into 2i and 2i + 1.
Row k of a node sums its channels along a sweep of k samples across the node. It is one row of each half,
each at an offset. Of the rows on either side of the wanted slope, the pair and offsets with the least
squared error are taken; three moments of each row's shifts give that error without listing the shifts.
A row depends on the channels alone, so trees over different ranges of delay agree where they overlap.
"""

from collections import defaultdict
from collections.abc import Sequence
from itertools import product

import numpy as np

LOAD, ADD, EMIT = range(3)
FUSED_LEVELS = 5
# Rows are padded to this many samples: a whole number of vectors of either kind.
PADDING = 32

STEP = np.dtype(
    [
        ("kind", np.int32),
        ("index", np.int32),  # the channel of a LOAD, the trial of an EMIT
        ("extra", np.int32),  # samples beyond the tile's length
        # Places in scratch, each `slot * pitch + start` samples. A LOAD reads x from `a_start`.
        *((f"{place}_{part}", np.int32) for place in ("to", "a", "b") for part in ("slot", "start")),
    ]
)


class Rows:
    """Every row that the trials may use. Row numbers ascend with node numbers.

    `parts` and `offsets` (2, rows) say what each row adds. `roots` are the trials' rows, read at
    `root_offsets`; those of the nodes at `depths` follow. A row is read at offsets `first` to `last`;
    `levels` lists the sums in use, root first.
    """

    def __init__(self, fractions: np.ndarray, delays: np.ndarray, depths: Sequence[int] = ()) -> None:
        self._lay_out_nodes(fractions)
        self._lay_out_rows(delays)
        self.parts = np.zeros((2, self.node.size), np.int64)
        self.offsets = np.zeros((2, self.node.size), np.int64)
        # Of each row's shifts: the mean, and the centred sums of squares and of products with fractions.
        self._mean, self._squares, self._products = np.zeros((3, self.node.size))
        self.root_offsets = np.rint(delays * fractions[0]).astype(np.int64)
        self.roots = delays - delays[0] if fractions.size > 1 else np.zeros_like(delays)
        is_sum = self.size[self.node] > 1
        levels = [np.flatnonzero(is_sum & (self.depth[self.node] == d)) for d in range(self.height)]
        for depth in reversed(range(self.height)):
            self._choose_parts(levels[depth], is_root=depth == 0)
        self._trace_use(levels)
        self.sweeps, self.lags = delays.astype(float), np.zeros(delays.size)
        self.bands = np.tile([0, fractions.size], (delays.size, 1))
        for depth in depths:
            self._add_roots(self.levels[depth])

    def _add_roots(self, rows: np.ndarray) -> None:
        """Make trials of some inner rows, each read as near to its time at fraction 0 as its uses allow."""
        nodes = self.node[rows]
        slopes = self._slope(nodes, rows - self._row_zero[nodes])
        wanted = slopes * self._centre[nodes] - self._mean[rows]
        offsets = np.clip(np.rint(wanted).astype(np.int64), self.first[rows], self.last[rows])
        self.roots, self.root_offsets = np.append(self.roots, rows), np.append(self.root_offsets, offsets)
        self.sweeps, self.lags = np.append(self.sweeps, slopes), np.append(self.lags, offsets - wanted)
        self.bands = np.concatenate([self.bands, np.column_stack([self.channel[nodes], self.stop[nodes]])])

    def _lay_out_nodes(self, fractions: np.ndarray) -> None:
        channels = fractions.size
        self.height = (channels - 1).bit_length()
        nodes = np.arange(2 << self.height)
        self.depth = np.maximum(np.frexp(nodes)[1] - 1, 0).astype(np.int64)
        place = np.maximum(nodes - (1 << self.depth), 0)
        self.channel = place * channels >> self.depth
        self.stop = (place + 1) * channels >> self.depth
        self.size = self.stop - self.channel
        self.size[2:][self.size[nodes[2:] // 2] == 1] = 0
        self.size[0] = 0
        self._span = np.where(self.size > 1, fractions[self.channel] - fractions[self.stop - 1], 0)
        totals = np.concatenate([[0], np.cumsum(fractions)])
        self._centre = (totals[self.stop] - totals[self.channel]) / np.maximum(self.size, 1)
        self._span[1] = 1  # the root's rows are the trials themselves

    def _lay_out_rows(self, delays: np.ndarray) -> None:
        low, high = np.zeros((2, self.size.size), np.int64)
        low[1], high[1] = delays[0], delays[-1]
        for depth in range(1, self.height + 1):
            nodes = np.arange(1 << depth, 2 << depth)
            low[nodes] = self._sweep_below(nodes, self._slope(nodes // 2, low[nodes // 2]))
            high[nodes] = self._sweep_below(nodes, self._slope(nodes // 2, high[nodes // 2])) + 1
        counts = np.where(self.size > 1, high - low + 1, self.size)
        self._row_zero = np.cumsum(counts) - counts - np.where(self.size > 1, low, 0)
        self.node = np.repeat(np.arange(counts.size), counts)

    def _slope(self, nodes: np.ndarray, sweeps: np.ndarray) -> np.ndarray:
        """The delay over the whole band that sweeps so many samples across each node."""
        span = self._span[nodes]
        return np.divide(sweeps, span, out=np.zeros(span.shape), where=span > 0)

    def _sweep_below(self, nodes: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        return np.floor(slopes * self._span[nodes]).astype(np.int64)

    def _choose_parts(self, rows: np.ndarray, is_root: bool) -> None:
        nodes = self.node[rows]
        slopes = self._slope(nodes, rows - self._row_zero[nodes])
        halves = np.stack([2 * nodes, 2 * nodes + 1])
        sizes, centres = self.size[halves], self._centre[halves]
        weight = sizes.prod(axis=0) / sizes.sum(axis=0)
        below = self._row_zero[halves] + self._sweep_below(halves, slopes)
        least = np.full(rows.size, np.inf)
        for choice in product((0, 1), repeat=2):
            parts = below + np.array(choice)[:, None] * (sizes > 1)
            wanted = slopes * centres - self._mean[parts]
            error = (self._squares[parts] - 2 * slopes * self._products[parts]).sum(axis=0)
            if is_root:
                offsets = np.maximum(np.rint(wanted), 0)
                error += (sizes * (offsets - wanted) ** 2).sum(axis=0)
            else:  # a shift common to both halves is the parent's to choose
                gap = wanted[0] - wanted[1]
                offsets = np.maximum(np.rint([gap, -gap]), 0)
                error += weight * (gap - np.rint(gap)) ** 2
            better = error < least
            least[better] = error[better]
            self.parts[:, rows[better]] = parts[:, better]
            self.offsets[:, rows[better]] = offsets[:, better]
        if is_root:
            self.root_offsets[:] = 0
        parts = self.parts[:, rows]
        means = self._mean[parts] + self.offsets[:, rows]
        step = means[0] - means[1]
        self._mean[rows] = (sizes * means).sum(axis=0) / sizes.sum(axis=0)
        self._squares[rows] = self._squares[parts].sum(axis=0) + weight * step**2
        self._products[rows] = self._products[parts].sum(axis=0) + weight * step * (centres[0] - centres[1])

    def _trace_use(self, levels: list[np.ndarray]) -> None:
        self.first = np.full(self.node.size, np.iinfo(np.int64).max)
        self.last = np.full(self.node.size, -1)
        np.minimum.at(self.first, self.roots, self.root_offsets)
        np.maximum.at(self.last, self.roots, self.root_offsets)
        self.levels = []
        for level in levels:
            rows = level[self.last[level] >= 0]
            self.levels.append(rows)
            for parts, offsets in zip(self.parts[:, rows], self.offsets[:, rows], strict=True):
                np.minimum.at(self.first, parts, self.first[rows] + offsets)
                np.maximum.at(self.last, parts, self.last[rows] + offsets)
        leaves = np.flatnonzero(self.size[self.node] == 1)
        self.leaves = leaves[np.argsort(self.channel[self.node[leaves]])]

    def shifts(self) -> np.ndarray:
        """(trials, channels): where each trial of the whole band reads each channel."""
        is_whole = np.diff(self.bands)[:, 0] == self.size[1]
        shifts = np.empty((self.size[1], is_whole.sum()), np.int64)
        pending = [(1, self.roots[is_whole], self.root_offsets[is_whole])]
        while pending:
            node, rows, offsets = pending.pop()
            if self.size[node] == 1:
                shifts[self.channel[node]] = offsets
                continue
            for half in (0, 1):
                pending.append((2 * node + half, self.parts[half][rows], offsets + self.offsets[half][rows]))
        return shifts.T


def _order(rows: Rows) -> np.ndarray:
    """The rows in use, so that most are read just after they are made.

    The tree is cut into subtrees of FUSED_LEVELS levels, which run one after another. Within one, a row is
    made when the subtree's head first needs it, so only a row or two of each node is alive.
    """
    head, needed_by = rows.node.copy(), np.arange(rows.node.size)
    for depth, level in enumerate(rows.levels, start=1):
        if depth % FUSED_LEVELS == 0 and rows.height - depth > 2:
            continue
        for parts in rows.parts[:, level]:
            head[parts] = head[level]
            np.minimum.at(needed_by, parts, needed_by[level])
    used = np.flatnonzero(rows.last >= 0)
    head = head[used]
    return used[np.lexsort((-used, needed_by[used], -rows.depth[head], rows.stop[head]))]


class Program:
    """The tree as a list of `steps` over `slots` of scratch, which are reused while still in cache."""

    def __init__(self, rows: Rows) -> None:
        order = _order(rows)
        self.slots = 0
        self.extra_samples = 0
        slot, start = self._allocate(rows, order)
        made = np.zeros(order.size, STEP)
        is_leaf = rows.size[rows.node[order]] == 1
        made["kind"] = np.where(is_leaf, LOAD, ADD)
        made["index"] = rows.channel[rows.node[order]]
        made["extra"] = (rows.last - rows.first)[order]
        made["to_slot"], made["to_start"] = slot[order], start[order]
        for name, parts, offsets in zip("ab", rows.parts[:, order], rows.offsets[:, order], strict=True):
            made[f"{name}_slot"] = slot[parts]
            made[f"{name}_start"] = rows.first[order] + ~is_leaf * (offsets + (start - rows.first)[parts])

        emitted = np.zeros(rows.roots.size, STEP)
        emitted["kind"], emitted["index"] = EMIT, np.arange(rows.roots.size)
        emitted["a_slot"] = slot[rows.roots]
        emitted["a_start"] = (start - rows.first)[rows.roots] + rows.root_offsets
        position = np.zeros(rows.node.size, np.int64)
        position[order] = np.arange(order.size)
        self.steps = np.insert(made, position[rows.roots] + 1, emitted)

    def _allocate(self, rows: Rows, order: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each row's slot and start. Slots come in sizes, by the samples they hold beyond a tile."""
        sums = order[rows.size[rows.node[order]] > 1]
        readers = np.bincount(rows.parts[:, sums].ravel(), minlength=rows.node.size).tolist()
        extra = np.where(rows.last >= 0, rows.last - rows.first, 0)
        room = (PADDING << np.frexp(extra // PADDING)[1].astype(np.int64)).tolist()
        parts = dict(zip(sums.tolist(), rows.parts[:, sums].T.tolist(), strict=True))
        places = [(0, 0)] * rows.node.size
        free: dict[int, list[tuple[int, int]]] = defaultdict(list)
        for row in order.tolist():
            if free[room[row]]:
                places[row] = free[room[row]].pop()
            else:
                places[row] = self.slots, self.extra_samples
                self.slots += 1
                self.extra_samples += room[row]
            for part in parts.get(row, ()):
                readers[part] -= 1
                if not readers[part]:
                    free[room[part]].append(places[part])
            if not readers[row]:  # a trial, emitted at once
                free[room[row]].append(places[row])
        slot, start = np.array(places).T
        return slot, start
