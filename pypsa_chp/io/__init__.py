"""Readers of networks: NetCDF, CSV folders and pglib-uc."""
