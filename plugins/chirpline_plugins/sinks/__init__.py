"""Where candidates go."""
