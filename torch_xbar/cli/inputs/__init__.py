"""Builds the models, images, defects and chips that the options describe."""
