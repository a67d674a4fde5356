"""Hardware descriptions and the circuit solver. Knows volts and siemens only."""
