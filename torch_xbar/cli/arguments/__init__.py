"""Declares the commands and options. Nothing here imports torch, so help and usage errors are instant."""
