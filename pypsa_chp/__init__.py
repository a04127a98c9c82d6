"""Exact convex hull prices for PyPSA networks with unit commitment.

`price` takes a network and returns a dataset of prices, uplift and a certificate. It maximises the
Lagrangian dual of the unit commitment by column generation. Only the names in `__all__` are public.

In reading order:

- `api`: `price`, `evaluate` and `add_hull`. `pipeline`: the five stages of pricing. `rolling`:
  `price_rolling`. `cli`: the command.
- `options`, `request`: one call's keywords, and what it reads from and writes to the network.
  `verification`: whether a stored schedule still holds.
- `network`, `market`, `problem`: from PyPSA's model to arrays. `hull`: a unit's convex hull as
  rows. `grid`: PTDFs, LODFs and lazy constraints.
- `oracles`, `colgen`: best responses, and the hull prices from them.
- `commitment`: the schedule. `european`: the schedule that needs no uplift.
- `schemes`: the pricing rules. `settlement`: profits and uplift.
- `results`, `views`: the dataset, and `result.chp`. `io`: files. `examples`: small networks.
- `solvers`: optimisation, without power systems.
- `arguments`, `arrays`, `compiling`, `kernel_cache`, `errors`, `memory`, `progress`, `tolerances`:
  what all of them share.
"""

from pypsa_chp import examples
from pypsa_chp.api import add_hull, evaluate, price
from pypsa_chp.errors import PricingError, PricingWarning
from pypsa_chp.io.books.network import order_book
from pypsa_chp.io.market import read_market
from pypsa_chp.io.pglib import from_pglib
from pypsa_chp.market.reserves.product import Reserve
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
    "order_book",
    "price",
    "price_rolling",
    "read_market",
]
