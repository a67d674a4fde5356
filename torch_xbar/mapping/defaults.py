"""Defaults that the command's help shows, and so must find without importing torch."""

DEFAULT_MITIGATION, DEFAULT_BUDGET = "rs+oc+pm", 0.1
TUNING_STEPS = 1000
