"""From paths to jobs, in the parent process."""
