"""Reserves, co-optimised with energy (Hua and Baldick, "Ancillary Services").

Takes a market without reserves and the user's products. `with_reserves` returns the market with
columns for the reserve held and for shortages, private limits for each provider, and a system-wide
requirement for each product, scenario and snapshot. The requirements' duals give the reserve
prices. `hull/reserve_limits.py` defines a *slot*, and has the rows of the thermal fleet.

In reading order:

- `product`: `Reserve`, as the user states it, and the checks of its fields
- `providers`: the participants that may hold reserve, and their attributes as arrays
- `offers`: the limits and the cost of each provider for each product
- `build`: adds the columns and the requirements to a market
- `provider_rows`: the limits of providers outside the thermal fleet
- `layout`: where the reserves' columns are, to read them from a schedule
"""
