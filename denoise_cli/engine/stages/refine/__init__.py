"""The `best` preset: collaborative filtering of similar patches."""
