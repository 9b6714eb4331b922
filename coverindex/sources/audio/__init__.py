"""Audio files and arrays, and synthetic songs."""
