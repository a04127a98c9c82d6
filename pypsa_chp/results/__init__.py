"""The result dataset and its storage."""
