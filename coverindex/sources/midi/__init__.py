"""MIDI files, as the notes that they play."""
