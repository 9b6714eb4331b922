"""Makes the parameters that ship in the package."""
