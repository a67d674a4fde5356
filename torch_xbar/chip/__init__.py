"""Whole models: finding their products, calibrating, converting, ageing, saving and exporting."""
