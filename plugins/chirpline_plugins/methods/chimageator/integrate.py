"""Before the link: cross products, summed over the whole band and a short dump, and perhaps imaged."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from chirpline import Block, InputError, Stream, VoltageStream, sky
from chirpline.searching import ChirpCorrelator, Field
from chirpline_plugins.methods.chimageator.images import ImageStream
from chirpline_plugins.methods.chimageator.paths import PATH_SPACING, plane_of_array

_MARGIN_PIXELS = 8  # around the field: for interpolation, and to recognise a source just outside


class Integrate(ChirpCorrelator):
    """int8 (antenna, time, channel, polarisation, complex) in; complex64 (time, baseline, 1) out, or with
    images on the link float32 (time, pixel, 1)."""

    def describe_output(self, dumped: VoltageStream) -> Stream:
        products, search, band = super().describe_output(dumped), self.context.search, dumped.whole.band
        if self.options.link == "products":
            return products
        dumped = dumped.whole  # band shards make images on one grid, which are then added
        searched = Field.searched(dumped, search, self.options.pixel_oversampling)
        size = PATH_SPACING * searched.size * band.centre_hz / band.top_hz
        field = Field(min(searched.radius + _MARGIN_PIXELS * size, (1 + searched.radius) / 2), size)
        bytes_per_s = (4 * field.about_count + 4 + dumped.array.antennas) * dumped.sample_rate_hz
        is_flat = _relief_loss(dumped, searched) <= search.snr_loss
        if self.options.link == "auto" and not (is_flat and bytes_per_s < (self.predicted_bytes_per_s or 0)):
            return products
        if not is_flat:
            raise InputError(
                'methods.chimageator.link = "images": the ground is too uneven for one image to hold so wide '
                'a field and band. Lower search.radius_deg, or use "products".'
            )
        # Positions are measured on these images, so their facets are flatter than a search would need.
        images = dumped.becomes(
            ImageStream, band=replace(band, channels=1), field=field, facet_loss=search.snr_loss / 30
        )
        imaging_per_s = images.imager.operations * dumped.sample_rate_hz
        self.predicted_operations_per_s = (self.predicted_operations_per_s or 0) + imaging_per_s
        self.predicted_bytes_per_s, self.summary = bytes_per_s, {"image_pixels": field.about_count}
        return images

    def process(self, block: Block) -> Iterator[Block]:
        for dumps in super().process(block):
            yield self._imaged(dumps, self.output) if isinstance(self.output, ImageStream) else dumps

    def _imaged(self, dumps: Block, stream: ImageStream) -> Block:
        """What was flagged is imaged too, so that a pulse can get it back."""
        products = np.concatenate([dumps.data, dumps.extras.get("flagged", dumps.data[:0])])[..., 0]
        rows = np.array([*range(dumps.samples), *dumps.extras.get("flagged_dumps", ())])
        times_s = stream.field.pointing_times_s(stream, dumps.first_sample + rows)
        images = self.context.empty((len(rows), len(stream.field.lattice), 1), np.float32)
        for time_s in np.unique(times_s):
            now = times_s == time_s
            images[now, :, 0], operations = stream.images(products[now], sky.baselines_s(stream, time_s))
            self.operations += operations
        flagged = {"flagged": images[dumps.samples :]} if "flagged" in dumps.extras else {}
        return replace(dumps, data=images[: dumps.samples], extras={**dumps.extras, **flagged})


def _relief_loss(stream: VoltageStream, field: Field) -> float:
    """The share of the S/N lost to uneven ground, at the edge of the field and the bottom of the band."""
    _, relief_s = plane_of_array(sky.baselines_s(stream, 0.0))
    band, depth = stream.band, field.chord**2 / 2
    return (math.tau * relief_s * depth * band.bottom_hz * band.width_hz / band.top_hz) ** 2 / 2
