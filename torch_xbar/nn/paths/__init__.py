"""The chain from a layer's input to its output, and its faster forms."""
