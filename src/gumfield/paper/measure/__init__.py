"""Time, energy and provenance of a job."""
