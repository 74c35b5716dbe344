"""What surrounds the jobs of a run: resources, order, progress and recovery."""
