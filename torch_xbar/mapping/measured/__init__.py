"""A real chip's defects: `DefectMap`, and the readers of the files that labs save."""
