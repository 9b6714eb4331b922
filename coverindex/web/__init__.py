"""HTTP: what the page and `serve --http` share, and the routes of the latter."""
