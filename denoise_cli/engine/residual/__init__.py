"""What a method removed: findings to put back, and how much of it is noise."""
