"""Find the pixels that hold no measurement, or none that a filter may change."""
