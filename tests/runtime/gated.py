"""A plugin file: a live source that plays a simulation as far as a file allows, so no test needs a clock."""

import time
from dataclasses import replace

import chirpline


class GatedOptions(chirpline.Options):
    sky: str
    gate: str


class Gated(chirpline.Source):
    name = "gated"
    Options = GatedOptions
    live = True
    _channels = slice(None)
    _is_finished = False

    def describe(self):
        self._sky = chirpline.load_deployment(self.context.folder / self.options.sky).open_source()
        array, pointing = self.context.telescope()
        return replace(self._sky.describe(), samples=None, array=array, pointing=pointing)

    def part(self, channels):
        self._channels = slice(channels.start, channels.stop)
        return True

    def blocks(self, stream, block_samples, first_sample=0):
        gate = self.context.folder / self.options.gate
        while True:
            is_last = self._is_finished
            while first_sample < float(gate.read_text() or 0) * stream.sample_rate_hz:
                block = self._sky.read(first_sample, block_samples)
                yield replace(block, data=block.data[:, :, self._channels].copy())
                first_sample += block_samples
            if is_last:
                return
            time.sleep(0.02)
            yield None

    def finish(self):
        self._is_finished = True


@chirpline.hookimpl
def chirpline_plugins():
    return [Gated]
