"""What the sources that read files share: finding them, placing them in time, and masking gaps."""
