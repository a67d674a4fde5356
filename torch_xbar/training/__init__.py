"""Training for the hardware: `tune` trains one chip, and `trainable` a model for chips not yet made."""
