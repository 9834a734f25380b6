"""One scan: its plan, the graphs of its stages, running them, and resuming."""
