"""How far apart two recordings are. Nothing here knows of a catalogue."""
