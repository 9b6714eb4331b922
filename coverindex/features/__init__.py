"""From one recording to what is stored about it: chroma, sequences and an embedding."""
