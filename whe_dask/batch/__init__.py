"""Datasets: finding their scans, and running a job for each."""
