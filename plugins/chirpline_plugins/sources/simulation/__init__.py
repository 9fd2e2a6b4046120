"""The physics that the simulator and the injector share."""
