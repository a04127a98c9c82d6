"""Locational marginal prices: the duals of the dispatch with every integer decision fixed."""

from pypsa_chp.schemes.case import Case, Prices


def prices(case: Case) -> Prices:
    return Prices.of(case.dispatch_at(case.schedule))
