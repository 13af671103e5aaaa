"""The manual's measured figures. `python -m experiments.figures FOLDER` measures them all again."""
