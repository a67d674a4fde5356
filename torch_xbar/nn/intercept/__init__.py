"""Sending the products that a model makes in its own code, such as `x @ self.weight`, to crossbar layers."""
