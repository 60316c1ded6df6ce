"""The noise of a volume, estimated from the DCT of its blocks."""
