"""The page for listening and review: its web server, and the files in `static` that it serves."""
