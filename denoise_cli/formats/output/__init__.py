"""What is the same for every format that is written: which files, which stored type, which sidecars."""
