"""After an edit of any one input, a priced network or a checkpoint gives what a fresh twin does."""

import shutil
from copy import deepcopy
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from mixed import draw, joint_cap, seeds
from reference import heard

from pypsa_chp import PricingError, price, price_rolling

EDITS_PER_EXAMPLE = 2
OWN_COLUMNS = {"Generator": ["start_up_cost2"], "Line": ["s_emergency", "overload_cost"]}
ALL_COMPONENTS = ("grid", "storage", "heat", "emissions", "lags", "soft limits")
settings = SimpleNamespace(share=1.0)  # as in a module of settings


def own_rows(n, snapshots):
    """Rows, a bound and a cost that read `n.meta`, a module and a column of the user's."""
    joint_cap(n, snapshots)
    output = n.model["Generator-p"]
    is_wind = output.labels["name"] == "wind"
    output.upper = output.upper.where(~is_wind, 20 * settings.share)
    tax = n.generators["tax"].groupby("name").first()["g2"]
    n.model.objective = n.model.objective.expression + tax * output.sel(name="g2").sum()


def built(market):
    n, options = market.build()
    n.generators["tax"] = 30.0
    typed = {"f_nom": 50, "x_per_length": 0.1, "r_per_length": 0.01, "c_per_length": 0, "i_nom": 1}
    if not n.has_scenarios:
        n.add("LineType", "ours", **typed)
        n.lines.loc["ab", ["type", "length"]] = "ours", 1.0
    has_function = "own rows" in market.features
    return n, options | {"extra_functionality": own_rows if has_function else None}


def inputs(n):
    """List every (component, attribute) that PyPSA calls an input, and those of our own."""
    listed = [("meta", "cap"), ("module", "share"), ("Generator", "tax")]
    listed += [("weighting", column) for column in n.snapshot_weightings]
    for c in n.components:
        if len(c.static) and c.name not in ("TransformerType", "SubNetwork", "Shape"):
            given = c.defaults.index[c.defaults["status"].str.startswith("Input")]
            attributes = [*given.drop("name"), *OWN_COLUMNS.get(c.name, [])]
            listed += [(c.name, a) for a in attributes if a in c.static]
    return sorted(listed)


def edit(n, component, attribute, seed):
    """Change one input of one component, in the same way for the same seed."""
    rng = np.random.default_rng(seed)
    factor = rng.choice([0.3, 0.8, 1.25, 3.0])
    if component == "meta":
        n.meta[attribute] *= factor
    elif component == "module":
        settings.share = factor
    elif component == "weighting":
        n.snapshot_weightings.loc[n.snapshots[rng.integers(4)], attribute] *= factor
    else:
        _edit_table(n.c[component], attribute, factor, rng)


def _edit_table(c, attribute, factor, rng):
    names = c.static.index.get_level_values("name")
    chosen = names.unique().intersection(["ours"]) if c.name == "LineType" else names.unique()
    chosen = [a for a in chosen if not a.startswith(("shed", "spill"))] or list(names)
    rows = c.static.index[names == rng.choice(chosen)]
    series, old = c.dynamic.get(attribute), c.static.loc[rows[0], attribute]
    if series is not None and rows[-1] in series:
        series.iloc[rng.integers(len(series)), series.columns.get_loc(rows[-1])] *= factor
        return
    if isinstance(old, bool | np.bool_):
        new = not old
    elif isinstance(old, str):
        new = rng.choice([a for a in c.static[attribute].unique() if a != old] or [old])
    elif pd.api.types.is_integer_dtype(c.static[attribute]):
        new = max(old + rng.choice([-1, 2]), 0)
    elif np.isfinite(old) and old != 0:
        new = old * factor
    else:
        is_share = any(word in attribute for word in ("_pu", "ramp", "loss", "rate", "efficiency"))
        new = rng.uniform(0.1, 0.9) * (1 if is_share else 30)
    c.static.loc[rows, attribute] = new


def outcome(call, n, **options):
    """Return the cost of the schedule and the even hull prices, or the words of a refusal."""
    try:
        result, _ = heard(call, n, ties="even", **options)
    except PricingError as error:
        return str(error)
    figures = [result.schedule_cost, result.marginal_price.sel(scheme="chp")]
    return np.concatenate([np.ravel(values) for values in figures])


def assert_same(found, fresh, edited):
    assert isinstance(found, str) == isinstance(fresh, str), (edited, found, fresh)
    if not isinstance(fresh, str):
        assert found == pytest.approx(fresh, rel=1e-6, abs=1e-3, nan_ok=True), edited


def edits_of(seed, n, shuffling):
    """Take the next few of all inputs, so that many examples cover nearly all."""
    every = inputs(n)
    order = np.random.default_rng(shuffling).permutation(len(every))
    for k in range(seed * EDITS_PER_EXAMPLE, (seed + 1) * EDITS_PER_EXAMPLE):
        settings.share = 1.0
        yield *every[order[k % len(every)]], k
    settings.share = 1.0


LACKING = ("squares", "weightless", "dear shedding")  # these leave prices or schedules less sharp


@pytest.mark.parametrize("seed", seeds(2, quick=0))
def test_a_priced_network_follows_any_edit(seed):
    market = draw(seed, having=ALL_COMPONENTS, lacking=("rolling", *LACKING))
    solved, options = built(market)
    heard(price, solved, **options)
    for edited in edits_of(seed, solved, shuffling=0):
        n, fresh = deepcopy(solved), built(market)[0]
        for each in (n, fresh):
            edit(each, *edited)
        assert_same(outcome(price, n, **options), outcome(price, fresh, **options), edited)


@pytest.mark.parametrize("seed", seeds(1, quick=0))
def test_a_checkpoint_and_a_rolled_network_follow_any_edit(seed, tmp_path):
    market = draw(1000 + seed, having=("rolling", *ALL_COMPONENTS), lacking=LACKING)
    rolled, options = built(market)
    options |= market.rolling
    heard(price_rolling, rolled, ties="even", checkpoint=tmp_path / "run", **options)
    for edited in edits_of(seed, rolled, shuffling=1):
        n, resuming, fresh = deepcopy(rolled), built(market)[0], built(market)[0]
        for each in (n, resuming, fresh):
            edit(each, *edited)
        expected = outcome(price_rolling, fresh, **options)
        folder = shutil.copytree(tmp_path / "run", tmp_path / str(edited[-1]))
        found = outcome(price_rolling, resuming, checkpoint=folder, **options)
        if not (isinstance(found, str) and "cannot be resumed" in found):
            assert_same(found, expected, edited)
        found = outcome(price_rolling, n, **options)
        # A stored run has lost its look-aheads, on which its prices depend.
        count = 1 if options["overlap"] and not isinstance(found, str) else None
        assert_same(found[:count], expected[:count], edited)
