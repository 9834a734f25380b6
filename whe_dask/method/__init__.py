"""The method itself: arrays in, arrays out. No Dask and no files."""
