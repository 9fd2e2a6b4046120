"""The numbers of the paper's worked example."""

from docs.studies.page import Outcome, table

from chirpline.paper.example import example_figures

_ROWS = (
    ("first_sweep_s", "T0, s", "0.0126"),
    ("last_sweep_s", "T_max, s", "1.26"),
    ("dm_trials", "DM trials", "48.3"),
    ("images_per_s", "images a second", "3450"),
    ("field_radius_deg", "theta_max, degrees", "0.598"),
    ("highest_bin", "k0_max", "13.9"),
    ("chirpolator_pixels", "Chirpolator: pixels", "1088"),
    ("chirpolator_pre_ops_per_s", "Chirpolator: operations/s before the integrator", "4.26e14"),
    ("chirpolator_link_bytes_per_s", "Chirpolator: bytes/s on the link", "1.52e8"),
    ("chirpolator_post_ops_per_s", "Chirpolator: operations/s after", "2.92e10"),
    ("chimageator_pre_ops_per_s", "Chimageator: operations/s before the integrator", "1.59e13"),
    ("chimageator_link_bytes_per_s", "Chimageator: bytes/s on the link", "6.86e6"),
    ("chimageator_post_ops_per_s", "Chimageator: after, as printed (wrong units)", "7.4e10"),
    ("chimageator_post_ops_per_s_restored", "the same with the missing 1 / T0", "2.6e14"),
    ("half_degree_bin", "k0 at 1 km and 0.5 degrees", "11.6"),
    ("half_degree_extra_bins", "delta_mix there, bins", "7.0"),
    ("half_degree_coherence", "coherence there, oversampled by 4", "0.99"),
    ("line_energy_kept", "Chimageator on a line of 4, oversampled by 5: energy kept", "0.95"),
    ("factorising_share", "share of DFT bins that factorise", "0.39"),
)


def study() -> Outcome:
    computed = example_figures()
    rows = ((label, printed, computed[key]) for key, label, printed in _ROWS)
    return Outcome(table(("Quantity", "From the paper's text and formulas", "From `chirpline.paper`"), rows))
