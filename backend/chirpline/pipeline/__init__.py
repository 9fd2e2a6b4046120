"""The graph of stages that a deployment describes, and running it in one process."""
