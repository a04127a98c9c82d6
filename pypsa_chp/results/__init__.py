"""The result dataset, and everything that writes or shows it."""
