"""NetCDF files and Zarr stores, which are xlim's own format."""
