"""From a file to the arrays that a method starts from. The bench caches these."""
