"""Class maps, images, point tables and models in files."""
