"""The bench: scores methods on labelled recordings."""
