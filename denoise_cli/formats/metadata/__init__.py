"""What travels with an image in several formats: Exif tags, JSON sidecars and our own stamp."""
