"""The six methods, each beside the filters that only it uses."""
