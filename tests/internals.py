"""A way in for the tests that look at one stage."""

from pypsa_chp.market.build import build_market
from pypsa_chp.network.model.formulation import formulate
from pypsa_chp.network.model_options import ModelOptions


def market_of(n, reserves=(), thermal=True):
    model_options = ModelOptions()
    return build_market(
        formulate(model_options.window(n, n.snapshots), model_options, thermal=thermal), reserves
    )
