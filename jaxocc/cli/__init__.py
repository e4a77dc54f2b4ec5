"""Commands and config files."""
