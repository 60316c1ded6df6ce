"""The command line: options, config, messages and exit status."""
