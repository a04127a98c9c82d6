"""The grid's physics, its limits, and solving with limits added on demand. Knows no PyPSA."""
