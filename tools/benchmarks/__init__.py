"""Measures the figures that the manual gives."""
