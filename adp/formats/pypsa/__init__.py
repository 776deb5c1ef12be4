"""PyPSA's networks: as a CSV folder, as a netCDF file, or in memory."""
