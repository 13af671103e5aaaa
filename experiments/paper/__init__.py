"""The paper's evaluation, on any scan that has a truth. `python -m experiments.paper` runs it."""
