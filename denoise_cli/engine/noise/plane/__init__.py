"""The noise of an image, estimated from its DT-CWT coefficients."""
