"""The MILP oracle, against PyPSA's own model."""

from reference import Plain, add_unit, close, network, price, value

from pypsa_chp.oracles.milp import OwnerMilp


def test_extendable_committables_are_exact_with_and_without_a_milp(monkeypatch):
    n, answers, shortcut = network([60.0, 110, 30]), [], OwnerMilp.shortcut
    n.add("Generator", "peaker", bus="bus", p_nom=300, marginal_cost=110)
    for i in range(12):
        sizes = {
            "p_nom_extendable": True,
            "p_nom_min": 15,
            "p_nom_max": 50,
            "capital_cost": 150 + 40 * i,
        }
        add_unit(n, f"g{i}", p_min_pu=0.6, marginal_cost=20 + i, start_up_cost=300, **sizes)
    monkeypatch.setattr(
        OwnerMilp, "shortcut", lambda *a: answers.append(shortcut(*a)) or answers[-1]
    )
    result = price(n, schedule=None)
    assert value(result, "dual_value") == close(Plain(n).lagrangian(result))
    assert result.certificate_gap <= 1e-7
    assert 0 < answers.count(None) < len(answers)
