"""What is broken: random faults, and the measured maps of real chips."""
