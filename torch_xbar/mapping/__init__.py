"""From a weight matrix and its defects to what must be programmed."""
