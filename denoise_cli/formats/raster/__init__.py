"""PNG, JPEG and BMP, and the Exif tags that pass between them and TIFF."""
