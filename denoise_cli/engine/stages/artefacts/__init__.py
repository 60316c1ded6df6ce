"""What is not random noise: a sensor's stripes and bad pixels."""
