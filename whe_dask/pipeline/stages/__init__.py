"""The passes over a scan, as graphs and their tasks."""
