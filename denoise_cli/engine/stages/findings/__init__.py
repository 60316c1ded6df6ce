"""Put back the small points and lines that a method removed."""
