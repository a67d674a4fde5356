"""Grids of conversions: their points, what is measured, where it runs and how it is kept."""
