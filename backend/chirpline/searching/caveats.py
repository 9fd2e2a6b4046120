"""Why a measured peak is doubted or rejected, in the words that the tables of results use."""

LEAST_COVERAGE = 0.15
"""Of a track's data, that must be unmasked and inside the recording for the track to count."""
CUT_SHORT = "part of the sweep is masked or outside the recording"
MOSTLY_MASKED = "mostly masked or outside the recording"
ABOVE_DMS, BELOW_DMS = "above the searched DMs", "below the searched DMs"
OUTSIDE = "outside the searched radius"
NO_POINT_SOURCE = "no point source in the field fits"
