"""Which pixels are valid, and what stands in for the others."""
