"""Exact convex hull prices by stabilised column generation, with a certificate."""
