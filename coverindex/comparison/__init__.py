"""Two recordings compared with no index, and a picture of the evidence."""
