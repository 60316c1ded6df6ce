"""The types that the engine passes around."""
