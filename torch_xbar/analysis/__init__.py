"""Measuring one chip: accuracy, bits and cost."""
