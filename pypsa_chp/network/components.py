"""PyPSA's components and attributes, grouped by the part that they play in a market."""

PARTICIPANTS = ("Generator", "Link", "Process", "StorageUnit", "Store")
COMMITTABLE = ("Generator", "Link", "Process")
BRANCHES = ("Line", "Transformer")

LEVELS = {"StorageUnit": "state_of_charge", "Store": "e"}
RAMPS = ("ramp_limit_up", "ramp_limit_down", "ramp_limit_start_up", "ramp_limit_shut_down")

# The bus series that hold each scheme's prices.
PRICE_SERIES = {"lmp": "marginal_price", "chp": "convex_hull_price"}
