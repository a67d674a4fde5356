"""Readers of the files that labs save."""
