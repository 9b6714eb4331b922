"""Folders, manifests and playlists: which files to read, and under what ids."""
