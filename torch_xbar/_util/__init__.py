"""Helpers that know nothing of crossbars."""
