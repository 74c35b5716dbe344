"""What every layer uses: checks of what users pass, pair counts, memory, files and progress."""
