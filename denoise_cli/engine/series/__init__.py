"""Principal components across the volumes of a series: in patches, and over the whole."""
