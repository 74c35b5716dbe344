"""Result files and class maps."""
