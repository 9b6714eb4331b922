"""Stage one, which shortlists tracks by cheap vectors, and the search of one shard."""
