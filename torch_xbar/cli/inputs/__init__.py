"""From the options to models, images, defects and chips."""
