"""The methods that the bench compares. Nothing on the query path imports this package."""
