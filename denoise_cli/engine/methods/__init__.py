"""One module for each command, with `denoise(frame, settings) -> Outcome`."""
