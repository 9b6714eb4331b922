"""Compositions as notes, with no sound."""
