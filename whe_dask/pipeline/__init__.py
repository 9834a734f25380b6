"""Planning, graphs, running, resuming and batches: the only place that schedules work."""
