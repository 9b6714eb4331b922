"""Sung words: transcripts, lyric sheets, the word score of a pair, and an index of n-grams."""
