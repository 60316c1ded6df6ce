"""Speckle: multiplicative noise of unit mean."""

import math

# Deviation over mean of one look, a Rayleigh variable. Averaging L looks divides it by sqrt(L).
RAYLEIGH_VARIATION = math.sqrt(4 / math.pi - 1)
