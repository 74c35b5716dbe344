"""The sampling jobs. Each takes settings and writes one NetCDF file."""
