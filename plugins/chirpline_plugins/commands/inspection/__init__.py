"""What `chirpline inspect` finds out, prints and draws."""
