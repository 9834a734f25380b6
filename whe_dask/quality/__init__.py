"""Judging results: metrics, previews, sweeps, and phantoms to try them on."""
