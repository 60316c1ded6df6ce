"""Denoising: arrays in, arrays out. No paths and no printing."""
