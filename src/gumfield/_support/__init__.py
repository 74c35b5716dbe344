"""What every layer uses: argument checks, keys, memory limits, atomic files and progress."""
