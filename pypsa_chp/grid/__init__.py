"""Topology and shift factors. Knows no PyPSA."""
