"""A way in for the tests that look at one stage."""

from pypsa_chp.market.build import build_market
from pypsa_chp.network.design import Design
from pypsa_chp.network.model.formulation import formulate


def market_of(n, reserves=(), thermal=True):
    design = Design()
    return build_market(formulate(design.window(n, n.snapshots), design, thermal=thermal), reserves)
