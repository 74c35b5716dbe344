"""The figures. They read NetCDF files and tidy tables, and never sample."""
