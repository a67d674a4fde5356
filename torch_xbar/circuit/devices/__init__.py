"""The cells: their I-V curves, noise and drift, and the presets of measured devices."""
