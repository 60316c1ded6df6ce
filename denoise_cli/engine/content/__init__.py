"""Images that need more than a filter: wrapped phase, colour mosaics and sparse counts."""
