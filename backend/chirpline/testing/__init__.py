"""A conformance suite for sources and stages. It works in any test runner: a failure is an AssertionError."""

from chirpline.testing.example import example_deployment
from chirpline.testing.live_checks import check_live_source
from chirpline.testing.outputs import ConformanceError
from chirpline.testing.suite import check_deployment, check_stage

__all__ = ["ConformanceError", "check_deployment", "check_live_source", "check_stage", "example_deployment"]
