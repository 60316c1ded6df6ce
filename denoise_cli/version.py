"""The release number, which is also stamped into every output."""

VERSION = "0.3.1"
