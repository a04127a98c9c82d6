"""PyPSA's components and attributes, grouped by the part that they play in a market."""

PARTICIPANTS = ("Generator", "Link", "Process", "StorageUnit", "Store")
COMMITTABLE = ("Generator", "Link", "Process")
PROVIDERS = ("Generator", "Link", "StorageUnit")  # of reserve
BRANCHES = ("Line", "Transformer")
ASSETS = (*PARTICIPANTS, *BRANCHES)  # all that has a capacity and variables in the model
ELECTRIC = ("AC", "DC")  # the carriers of electric buses

# By component, the attributes for its storage level, for a cyclic level, and for its capacity.
LEVELS = {"StorageUnit": "state_of_charge", "Store": "e"}
CYCLIC = {"StorageUnit": "cyclic_state_of_charge", "Store": "e_cyclic"}
CAPACITIES = dict.fromkeys(ASSETS, "p_nom") | {"Store": "e_nom"} | dict.fromkeys(BRANCHES, "s_nom")

RAMPS = ("ramp_limit_up", "ramp_limit_down", "ramp_limit_start_up", "ramp_limit_shut_down")

# The bus series that store each scheme's prices.
PRICE_SERIES = {"lmp": "marginal_price", "chp": "convex_hull_price"}

# The types of global constraint that PyPSA builds itself.
GLOBAL_TYPES = (
    "primary_energy",
    "operational_limit",
    "tech_capacity_expansion_limit",
    "transmission_expansion_cost_limit",
    "transmission_volume_expansion_limit",
)
