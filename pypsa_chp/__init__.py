"""Exact convex hull prices for PyPSA networks with unit commitment."""
