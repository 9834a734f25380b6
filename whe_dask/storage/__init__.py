"""Paths and URLs, Zarr stores and temporary files. It knows nothing of scans."""
