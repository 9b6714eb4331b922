"""Benchmarks, model fitting and stub generation. Run each as `python -m tools.NAME`."""
