"""What is done before and after a method. `pipeline.py` gives the order."""
