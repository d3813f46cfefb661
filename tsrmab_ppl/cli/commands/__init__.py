"""One module for each subcommand. A command's docstring is its line in `--help`."""
