"""An index as a whole: its shards, and adding to, grouping and looking after them."""
