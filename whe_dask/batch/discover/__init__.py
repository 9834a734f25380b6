"""Finding what a dataset holds: its names in one listing, and then what its files contain."""
