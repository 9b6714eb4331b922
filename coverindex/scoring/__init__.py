"""Stage two: aligns a pair of recordings, scores it, and makes the verdict. Start at `scorer`."""
