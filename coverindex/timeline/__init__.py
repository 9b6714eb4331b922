"""Where songs lie in a long recording, and the forms in which that is written out."""
