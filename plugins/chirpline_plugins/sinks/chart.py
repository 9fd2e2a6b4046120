"""The charts of the candidates' plots, which the framework draws with too."""

from chirpline.monitor.chart import Chart, Range, font, ticks  # noqa: F401
