"""What is not random noise: stripes, bad pixels and point targets."""
