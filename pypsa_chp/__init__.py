"""Exact convex hull prices for PyPSA networks with unit commitment."""

from pypsa_chp import examples
from pypsa_chp.api import evaluate, price
from pypsa_chp.errors import PricingError, PricingWarning
from pypsa_chp.io.market import read_market
from pypsa_chp.io.pglib import from_pglib
from pypsa_chp.market.reserves.product import Reserve
from pypsa_chp.network.model.add_hull import add_hull
from pypsa_chp.results.dataset import package_versions as _versions
from pypsa_chp.results.storage import open_result
from pypsa_chp.rolling.api import price_rolling
from pypsa_chp.views import accessor as _accessor  # noqa: F401 (registers `result.chp`)

__version__ = _versions()["pypsa_chp_version"]

__all__ = [
    "PricingError",
    "PricingWarning",
    "Reserve",
    "add_hull",
    "evaluate",
    "examples",
    "from_pglib",
    "open_result",
    "price",
    "price_rolling",
    "read_market",
]
