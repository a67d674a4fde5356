"""Nonlinear crossbars at the price of a few matrix products. docs/fast-paths.md gives the derivation."""
