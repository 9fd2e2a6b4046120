"""What a deployment implies before any data is read, and how a run compares with that."""
