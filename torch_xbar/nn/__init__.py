"""Crossbar layers, and turning a model into a chip."""
