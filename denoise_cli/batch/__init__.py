"""Find inputs, plan jobs, run them and record their rows."""
