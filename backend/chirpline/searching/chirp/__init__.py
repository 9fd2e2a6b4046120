"""The search along sweeps through a summed band, which the Chirpolator and the Chimageator share."""
