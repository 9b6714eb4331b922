"""Where recordings come from: audio, feature files, manifests, folders and synthesis."""
