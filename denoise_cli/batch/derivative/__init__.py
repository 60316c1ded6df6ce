"""The files beside the images that make an output folder a BIDS derivative."""
