"""What measures and viewers share: the usual windows, figures, and the files that are written about a scan."""
