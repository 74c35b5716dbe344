"""Tidy tables from the NetCDF files."""
