"""After the link: cleaning, then the tree, boxcars and measurement that the other trees use on a pixel."""

from collections.abc import Iterator

from chirpline import Candidate
from chirpline.searching import TreeSearch, Window
from chirpline_plugins.methods.tree.cleaning import mask_narrowband, remove_common_drift


class Search(TreeSearch):
    """float32 (time, 1, channel) in; findings out."""

    def search(self, window: Window, length: int) -> Iterator[Candidate]:
        if self.context.conditioning.excise:
            spectra, widest = window.data[0, :, 0], self.chunking.slack // 2
            self.counters["chunks_with_common_drift"] += remove_common_drift(spectra, window.valid, widest)
            masked = mask_narrowband(spectra, window.valid, max(2 * widest, 32))
            self.counters["narrowband_values_masked"] += int(
                masked[:, self.chunking.before :][:, :length].sum()
            )
        return super().search(window, length)
