"""One task per command, from files to files."""
