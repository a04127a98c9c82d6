"""Local files: safe writing, text in any encoding, NetCDF headers and size limits."""
