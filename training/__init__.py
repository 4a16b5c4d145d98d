"""Experiments, run from a checkout as `python -m training.NAME --config configs/NAME.yaml`."""
