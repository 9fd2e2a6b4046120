"""Codecs and writers of other people's file formats. They know nothing of deployments."""
