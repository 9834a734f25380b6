"""Judging results: measures, sweeps, and phantoms to try them on."""
