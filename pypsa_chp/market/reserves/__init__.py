"""Reserves, co-optimised with energy (Hua and Baldick, "Ancillary Services")."""
