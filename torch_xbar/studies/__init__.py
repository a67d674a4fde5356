"""Many chips: sweeps, the paper's experiments and plots."""
