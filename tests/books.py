"""Small order books with every kind of order, solved by enumerating all selections.

This works from the tables and the definitions alone, and shares no code with the package.
"""

from itertools import product

import clarabel
import numpy as np
import pandas as pd
import scipy.sparse as sp
from scipy.optimize import linprog

STEP = ["snapshot", "zone", "side", "price", "quantity"]
HOURS, ZONES = (1, 2), ("N", "S")


def steps(*rows, **columns):
    return pd.DataFrame(rows, columns=STEP).assign(**columns)


def blocks(*rows, **columns):
    return pd.DataFrame(rows, columns=["order", *STEP]).assign(**columns)


def paradox():
    """The block is 5 MW too large for the first bid, and the second pays less than it asks."""
    plain = steps((1, "A", "buy", 60, 35), (1, "A", "buy", 5, 30), (1, "A", "sell", 50, 80))
    return plain, blocks(("big", 1, "A", "sell", 10, 40))


def random_book(seed, sloped=False):
    """Return the tables of two zones and hours, with five blocks and a conditional order."""
    rng = np.random.default_rng([seed, 23])

    def offer(hour, zone, side, low=20, high=80):
        return hour, zone, side, round(rng.uniform(low, high), 2), round(rng.uniform(8, 30), 1)

    def anywhere():
        return str(rng.choice(ZONES)), str(rng.choice(["sell", "buy"], p=[0.7, 0.3]))

    places = list(product(HOURS, ZONES, ("sell", "buy")))
    plain = steps(*(offer(*place, 5, 110) for place in places for _ in range(2)))
    where = anywhere()
    conditional = steps(*(offer(hour, *where) for hour in (*HOURS, HOURS[0])), order="C")
    conditional["min_ratio"] = rng.choice([0.0, 0.5, 1.0], 3)
    table = pd.concat(
        [plain, conditional.assign(fixed_cost=rng.choice([0, 150]))], ignore_index=True
    )
    if sloped:
        rise = rng.choice([0, 6, 15], len(table)) * np.where(table["side"] == "sell", 1, -1)
        table["price_end"] = table["price"] + rise
    parts = []
    for label in ("alone", "parent", "child", "either", "or"):
        zone, side = anywhere()
        hours = HOURS if rng.random() < 0.7 else rng.choice(HOURS, 1)
        rows = blocks(*((label, *offer(hour, zone, side)) for hour in hours))
        rows["price"] = rows["price"].iloc[0] + (10 if side == "buy" else -10)
        rows["min_ratio"] = rng.choice([1.0, 1.0, 0.4])
        rows["parent"] = "parent" if label == "child" else None
        parts.append(rows.assign(exclusive_group="G" if label in ("either", "or") else None))
    ways = [(hour, *ends, rng.integers(20)) for hour in HOURS for ends in (ZONES, ZONES[::-1])]
    capacities = pd.DataFrame(ways, columns=["snapshot", "from_zone", "to_zone", "capacity"])
    return table, pd.concat(parts, ignore_index=True), capacities


class Enumeration:
    """A variable is the share taken of a step or of a block, or the flow in one direction."""

    def __init__(self, steps, blocks, capacities):
        self.places = list(product(HOURS, ZONES))
        self.orders = [*blocks["order"].unique(), *steps["order"].dropna().unique()]
        self.blocks = blocks.groupby("order").first()
        self.fixed_cost = steps.groupby("order")["fixed_cost"].first()
        variables = []  # order, least share, cost, square, injections
        for _, row in steps.iterrows():
            mw = row["quantity"] * (1 if row["side"] == "sell" else -1)
            square = (row.get("price_end", row["price"]) - row["price"]) * mw / 2
            at = self._at(row["snapshot"], row["zone"], mw)
            variables.append((row["order"], row["min_ratio"], row["price"] * mw, square, at))
        for order, rows in blocks.groupby("order"):
            mw = rows["quantity"] * np.where(rows["side"] == "sell", 1, -1)
            at = sum(map(self._at, rows["snapshot"], rows["zone"], mw))
            variables.append((order, rows["min_ratio"].iloc[0], rows["price"] @ mw, 0, at))
        for hour, start, end, mw in capacities.itertuples(index=False):
            variables.append((None, 0, 0, 0, self._at(hour, end, mw) - self._at(hour, start, mw)))
        order, least, self.cost, self.square, at = (list(a) for a in zip(*variables, strict=True))
        self.order, self.least = pd.Series(order).fillna("").to_numpy(), np.nan_to_num(least)
        self.cost, self.square, self.balance = (
            np.array(self.cost),
            np.array(self.square),
            np.array(at).T,
        )

    def _at(self, hour, zone, mw):
        return np.array([mw * (place == (hour, zone)) for place in self.places], dtype=float)

    def selections(self):
        for flags in product((False, True), repeat=len(self.orders)):
            chosen = [order for order, flag in zip(self.orders, flags, strict=True) if flag]
            groups = self.blocks["exclusive_group"].reindex(chosen).dropna()
            parents = self.blocks["parent"].reindex(chosen).dropna()
            if groups.is_unique and parents.isin(chosen).all():
                yield chosen

    def _limits(self, chosen):
        """Return `matrix` and `side` of the private rows `matrix @ x <= side`."""
        is_on, eye = np.isin(self.order, ["", *chosen]), np.eye(len(self.order))
        family = [
            1.0 * (self.order == child) - (self.order == parent)
            for child, parent in self.blocks["parent"].dropna().items()
        ]
        side = np.concatenate([1.0 * is_on, -self.least * is_on, np.zeros(len(family))])
        return np.vstack([eye, -eye, *family]), side

    def solve(self, chosen, prices=None):
        """Return the least cost and its point, within the balances or at `prices` without them."""
        matrix, side = self._limits(chosen)
        cost, cones = self.cost, [clarabel.NonnegativeConeT(len(side))]
        if prices is None:
            matrix, side = (
                np.vstack([matrix, self.balance]),
                np.append(side, [0] * len(self.places)),
            )
            cones.append(clarabel.ZeroConeT(len(self.places)))
        else:
            cost = cost - prices @ self.balance
        settings = clarabel.DefaultSettings()
        settings.verbose, settings.tol_gap_rel, settings.tol_gap_abs = False, 1e-12, 1e-10
        problem = sp.csc_matrix(np.diag(2.0 * self.square)), cost, sp.csc_matrix(matrix), side
        found = clarabel.DefaultSolver(*problem, cones, settings).solve()
        if "Infeasible" in str(found.status):
            return np.inf, None
        return found.obj_val + self.fixed_cost.reindex(chosen).sum(), np.array(found.x)

    def _participant(self, order):
        row = self.blocks.reindex([order]).iloc[0]
        return next(a for a in (row["exclusive_group"], row["parent"], order) if pd.notna(a))

    def has_prices(self, chosen, x):
        """Tell whether prices meet the dispatch's optimality conditions, and leave no loss."""
        matrix, side = self._limits(chosen)
        binding = matrix[matrix @ x > side - 1e-6]
        eye, gradient = np.eye(len(x)), self.cost + 2 * self.square * x
        stationary = np.hstack([self.balance.T, -binding.T, eye, -eye])
        revenues, costs = [np.zeros(stationary.shape[1])], [0.0]
        for participant in set(map(self._participant, chosen)):
            own = [order for order in chosen if self._participant(order) == participant]
            part = x * np.isin(self.order, own)
            revenues.append(np.pad(self.balance @ part, (0, len(binding) + 2 * len(x))))
            costs.append((self.cost + self.square * x) @ part + self.fixed_cost.reindex(own).sum())
        error = np.arange(stationary.shape[1]) >= len(self.places) + len(binding)
        bounds = [(None, None)] * len(self.places) + [(0, None)] * (len(binding) + 2 * len(x))
        found = linprog(
            error, -np.array(revenues), 1e-5 - np.array(costs), stationary, gradient, bounds
        )
        return found.status == 0 and found.fun < 1e-3

    def optima(self):
        """Return the least cost, and the least that has European prices."""
        solved = sorted(((*self.solve(a), a) for a in self.selections()), key=lambda a: a[0])
        return solved[0][0], next(cost for cost, x, a in solved if self.has_prices(a, x))

    def lagrangian(self, result, scheme):
        prices = result["marginal_price"].sel(scheme=scheme).to_series()[self.places].to_numpy()
        return min(self.solve(chosen, prices)[0] for chosen in self.selections())
