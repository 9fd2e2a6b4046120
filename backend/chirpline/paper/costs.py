"""The paper's three figures for its four methods. A complex multiply-add is one operation."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from chirpline import dispersion
from chirpline.core.method import Figures
from chirpline.sky import LIGHT_M_PER_S

BEAM_RADIUS = 0.585  # in lambda / D
RESOLUTION_BINS = 0.844
UNFACTORISED_SHARE = 0.61
OPERATIONS_PER_GRID_POINT = 50
BYTES_PER_BIN = BYTES_PER_VISIBILITY = 2
BYTES_PER_PIXEL = 1


@dataclass(frozen=True)
class Survey:
    """The paper's parameters. The defaults are its own example."""

    antennas: int = 36
    bandwidth_hz: float = 400e6
    centre_hz: float = 1.4e9
    dish_diameter_m: float = 12.0
    max_baseline_m: float = 1000.0
    polarisations: int = 2
    dm_min: float = 10.0
    dm_max: float = 1000.0
    radius_rad: float | None = None
    """The searched field, where it is not the primary beam."""
    channels: int = 1000
    dump_s: float = 1e-4
    dm_step: float = 0.1
    """epsilon"""
    support: int = 1
    """F"""
    time_oversampling: float = 4.0
    """kappa_t"""
    pixel_oversampling: float = 1.0
    """kappa_s"""

    @property
    def baselines(self) -> int:
        return self.antennas * (self.antennas - 1) // 2

    @property
    def top_hz(self) -> float:
        return self.centre_hz + self.bandwidth_hz / 2

    def sweep_s(self, dm: float) -> float:
        """T, which is also the shortest period at which chirps of that DM do not overlap."""
        return dispersion.delay_s(dm, self.top_hz - self.bandwidth_hz, self.top_hz)

    @property
    def dm_trials(self) -> float:
        """N_DM. The formula gives none for a single DM, which still needs its one trial."""
        return max(1.0, math.log(self.dm_max / self.dm_min) / math.log1p(self.dm_step))

    @property
    def trial_rate_sum(self) -> float:
        """sigma_DM, the sum of T0 / T_i over the trials. The printed exponent is one too high."""
        ratio = 1 / (1 + self.dm_step)
        return (1 - ratio**self.dm_trials) / (1 - ratio)

    @property
    def images_per_s(self) -> float:
        return self.time_oversampling * self.trial_rate_sum / self.sweep_s(self.dm_min)

    @property
    def beam_radius_rad(self) -> float:
        return BEAM_RADIUS * LIGHT_M_PER_S / self.centre_hz / self.dish_diameter_m

    @property
    def field_radius_rad(self) -> float:
        """theta_max"""
        return min(self.beam_radius_rad if self.radius_rad is None else self.radius_rad, math.pi / 2)

    @property
    def highest_bin(self) -> float:
        """k0_max"""
        return self.bandwidth_hz * self.max_baseline_m * math.sin(self.field_radius_rad) / LIGHT_M_PER_S

    @property
    def chirpolator_pixels(self) -> float:
        return max(1.0, (2 * self.pixel_oversampling * self.highest_bin / RESOLUTION_BINS) ** 2)

    @property
    def chimageator_pixels(self) -> float:
        return max(1.0, (2 * self.pixel_oversampling * self.highest_bin) ** 2)

    @property
    def classical_pixels(self) -> float:
        """(b / D)^2 over the primary beam, and in proportion over another field."""
        across = self.max_baseline_m / self.dish_diameter_m * self.field_radius_rad / self.beam_radius_rad
        return max(1.0, across**2)

    @property
    def classical_channels(self) -> float:
        """A narrow band has too few samples in a dump for all of `channels`."""
        return max(2.0, min(self.channels, self.bandwidth_hz * self.dump_s))

    @property
    def channel_dumps_per_s(self) -> float:
        """Of one pixel or baseline, in all polarisations."""
        return self.polarisations * self.classical_channels / self.dump_s


def chirpolator(survey: Survey) -> Figures:
    """A bank of sliding DFTs on every baseline and DM trial, then a matched sum for every pixel."""
    bins = survey.highest_bin * survey.antennas**2 * UNFACTORISED_SHARE * survey.polarisations
    per_image = survey.chirpolator_pixels * (2 * survey.support + 1) * survey.antennas**2
    return Figures(
        pre_ops_per_s=survey.bandwidth_hz * bins * survey.dm_trials,
        link_bytes_per_s=bins * survey.images_per_s * BYTES_PER_BIN,
        post_ops_per_s=per_image * survey.images_per_s * survey.polarisations,
    )


def chimageator(survey: Survey, restore_rate: bool = False) -> Figures:
    """Gridding and a spatial FFT at every sample, then sums along paths. As printed, for one polarisation.

    The last figure is the square of a rate, so its units are wrong, and one of its terms lacks 1 / T0.
    `restore_rate` puts that factor back.
    """
    pixels, bins, first_sweep_s = survey.chimageator_pixels, survey.highest_bin, survey.sweep_s(survey.dm_min)
    per_sample = survey.baselines * OPERATIONS_PER_GRID_POINT + pixels * (math.log2(pixels) + 1)
    per_path = (survey.time_oversampling * bins) ** 2 * (2 * survey.support + 1)
    at_edge = per_path * survey.trial_rate_sum / (first_sweep_s if restore_rate else 1)
    at_longest_sweep = per_path * survey.pixel_oversampling * bins / (3 * survey.sweep_s(survey.dm_max))
    return Figures(
        pre_ops_per_s=survey.bandwidth_hz * per_sample,
        link_bytes_per_s=pixels * BYTES_PER_BIN * bins * survey.time_oversampling / first_sweep_s,
        post_ops_per_s=(2 * (at_edge + at_longest_sweep)) ** 2,
    )


def fourier_tree(survey: Survey) -> Figures:
    """A reconstruction: the paper prints no formula. The link has the visibilities and the corner turn."""
    pixels = survey.classical_pixels
    per_sample = survey.baselines + survey.antennas * math.log2(survey.classical_channels)
    per_image = survey.baselines * OPERATIONS_PER_GRID_POINT + pixels * math.log2(pixels)
    visibility_bytes_per_s = survey.baselines * BYTES_PER_VISIBILITY * survey.channel_dumps_per_s
    return Figures(
        pre_ops_per_s=survey.polarisations * survey.bandwidth_hz * per_sample,
        link_bytes_per_s=visibility_bytes_per_s + corner_turn_bytes_per_s(survey),
        post_ops_per_s=per_image * survey.channel_dumps_per_s + _tree_ops_per_s(survey),
    )


def direct_tree(survey: Survey) -> Figures:
    """A reconstruction: the paper prints no formula."""
    per_sample = survey.classical_pixels * (survey.antennas + math.log2(survey.classical_channels))
    return Figures(
        pre_ops_per_s=survey.polarisations * survey.bandwidth_hz * per_sample,
        link_bytes_per_s=corner_turn_bytes_per_s(survey),
        post_ops_per_s=_tree_ops_per_s(survey),
    )


def corner_turn_bytes_per_s(survey: Survey) -> float:
    """Every pixel's spectra, on their way to the tree."""
    return survey.classical_pixels * BYTES_PER_PIXEL * survey.channel_dumps_per_s


def _tree_ops_per_s(survey: Survey) -> float:
    return survey.classical_pixels * math.log2(survey.classical_channels) * survey.channel_dumps_per_s


FORMULAS: dict[str, Callable[[Survey], Figures]] = {
    "chirpolator": chirpolator,
    "chimageator": chimageator,
    "fourier-tree": fourier_tree,
    "direct-tree": direct_tree,
}
_RECONSTRUCTED = "The paper prints no formula for {}: its figures are a reconstruction."
CAVEATS = {
    "chimageator": "The paper's operations after the integrator for chimageator are as printed: the formula "
    "squares a rate, so its units are wrong.",
    "fourier-tree": _RECONSTRUCTED.format("fourier-tree"),
    "direct-tree": _RECONSTRUCTED.format("direct-tree"),
}


def figures(method: str, survey: Survey) -> Figures | None:
    """None if the paper lacks the method, or if its formulas would divide by a lowest DM of zero."""
    if method not in FORMULAS or (survey.dm_min <= 0 and method in ("chirpolator", "chimageator")):
        return None
    return FORMULAS[method](survey)
