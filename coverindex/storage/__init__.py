"""Tracks in LMDB, the only truth of an index."""
