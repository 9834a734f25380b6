"""Figures, contact sheets and movies of a scan. The preview's sheet is such a figure."""
