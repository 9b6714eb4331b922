"""The steps of `tools.fit_model`."""
