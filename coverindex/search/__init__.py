"""From a query to the best tracks of one shard."""
