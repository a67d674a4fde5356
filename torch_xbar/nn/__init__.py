"""The modules that run: layers, their arrays, hooks and periphery."""
