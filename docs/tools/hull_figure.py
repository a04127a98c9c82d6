"""Draw the first page's picture: python docs/tools/hull_figure.py"""

from pathlib import Path

import matplotlib.pyplot as plt

COST, HULL = "#D55E00", "#0072B2"
START, SIZE, LEAST, DEMAND = 100, 50, 10, 35
BLOCK = START + 10 * SIZE


def flexible(output):
    return START + 50 * output


figure, ax = plt.subplots(figsize=(7, 4), layout="constrained")
for extra_mw, extra_cost in ((0, 0), (SIZE, BLOCK)):
    costs = [extra_cost + flexible(output) for output in (LEAST, SIZE)]
    (line,) = ax.plot([extra_mw + LEAST, extra_mw + SIZE], costs, color=COST, linewidth=2.5)
line.set_label("Least cost, with whole units")
ax.plot([0, SIZE], [0, BLOCK], "o", color=COST, zorder=3, clip_on=False)
ax.plot(
    [0, SIZE, 2 * SIZE], [0, BLOCK, BLOCK + flexible(SIZE)], color=HULL, label="Its convex hull"
)

on_hull, on_curve = DEMAND * BLOCK / SIZE, flexible(DEMAND)
ax.annotate("", (DEMAND, on_hull), (DEMAND, on_curve), arrowprops={"arrowstyle": "<->"})
ax.text(DEMAND + 1.5, (on_hull + on_curve) / 2, f"least uplift:\n{on_curve - on_hull:,.0f}")
ax.text(DEMAND - 3, on_curve, "slope 50: the LMP", color=COST, ha="right")
ax.text(DEMAND - 3, on_hull - 260, "slope 12: the convex hull price", color=HULL)
ax.set(xlabel="Demand in MW", ylabel="Cost", xlim=(0, 2 * SIZE), ylim=(0, None))
ax.set_xticks([0, LEAST, DEMAND, SIZE, SIZE + LEAST, 2 * SIZE])
ax.spines[["top", "right"]].set_visible(False)
ax.legend(frameon=False, loc="upper left")
with plt.rc_context({"svg.hashsalt": "", "svg.fonttype": "none"}):
    figure.savefig(Path(__file__).parents[1] / "img" / "hull.svg", metadata={"Date": None})
