"""`given_duals`, under the path by which `schemes/given.py` imports it."""

from pypsa_chp.market.prices import given_duals

__all__ = ["given_duals"]
