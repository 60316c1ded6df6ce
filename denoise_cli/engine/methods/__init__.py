"""One module for each command, with `denoise(masked, settings) -> DenoiseResult`."""
