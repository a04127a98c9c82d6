"""An untested PyPSA is used if it writes the rows that we restate, and refused if it does not."""

import pypsa
import pytest
from pypsa.optimization import optimize
from reference import close

import pypsa_chp
from pypsa_chp import PricingError, examples
from pypsa_chp.oracles import probe


@pytest.fixture(autouse=True)
def untested(monkeypatch):
    monkeypatch.setattr(pypsa, "__version__", "9.0.0")
    probe._difference.cache_clear()
    yield
    probe._difference.cache_clear()


def alter(monkeypatch, name, change):
    """Let PyPSA write its model, and then change one family of its rows."""
    define = optimize.define_objective

    def altering(n, *arguments):
        define(n, *arguments)
        if name in n.model.constraints:
            change(n.model, name)

    monkeypatch.setattr(optimize, "define_objective", altering)


def dropped(m, name):
    m.remove_constraints(name)


def shifted(m, name):
    row = m.constraints[name]
    lhs, sign, rhs, mask = row.lhs, row.sign, row.rhs, row.labels >= 0
    m.remove_constraints(name)
    m.add_constraints(lhs, sign, rhs + 1, name=name, mask=mask)


@pytest.mark.slow
def test_the_same_rows_pass_and_are_compared_once(monkeypatch):
    assert pypsa_chp.price(examples.schiro()).marginal_price.values.ravel() == close([50, 12])
    monkeypatch.delattr(probe, "probe_windows")
    assert pypsa_chp.price(examples.schiro()).schedule_cost.item() == close(1850)


@pytest.mark.parametrize(
    ("name", "change"),
    [
        ("com-up-time", dropped),
        *(
            pytest.param(*case, marks=pytest.mark.slow)
            for case in [
                ("com-down-time", dropped),
                ("com-transition-start-up", dropped),
                ("com-transition-shut-down", dropped),
                ("com-p-lower", dropped),
                ("com-p-upper", shifted),
                ("p-ramp_limit_up", shifted),
                ("p-ramp_limit_down", dropped),
            ]
        ),
    ],
)
def test_an_altered_row_is_refused_by_every_entry_point(name, change, monkeypatch):
    n = examples.miso_ramping()
    alter(monkeypatch, f"Generator-{name}", change)
    for call in (pypsa_chp.price, pypsa_chp.add_hull, lambda n: pypsa_chp.price_rolling(n, 2)):
        with pytest.raises(PricingError, match=r"PyPSA 9\.0\.0 .* differ from .* install pypsa=="):
            call(n)
    assert n.generators_t.p.empty


def test_a_changed_interface_is_refused_with_its_error(monkeypatch):
    monkeypatch.delattr(optimize, "define_objective")
    with pytest.raises(PricingError, match=r"untested: a probe network failed .*define_objective"):
        pypsa_chp.price(examples.schiro())
