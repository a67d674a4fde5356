"""Measuring chips: accuracy, bits, cost, sweeps and plots."""
