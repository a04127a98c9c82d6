"""The buses' names on the map, placed so that none covers another.

This module imports matplotlib, so it is itself imported only when a map is drawn.
"""

from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.backend_bases import RendererBase
from matplotlib.transforms import Bbox

from pypsa_chp.arrays import Array

# Where a name may stand, in order of preference: the direction from its bus, and its alignment.
_SIDES = (
    ((1, 0), "left", "center"),
    ((-1, 0), "right", "center"),
    ((0, 1), "center", "bottom"),
    ((0, -1), "center", "top"),
)
_GAP = 2  # points between a dot and its name
_BACKING = {"boxstyle": "square,pad=0.05", "facecolor": "white", "alpha": 0.85, "linewidth": 0}


class BusNames(Artist):
    """Puts each name on the first free side of its bus, and hides it if there is none.

    Earlier names go first. They are placed anew whenever the axes are drawn, so that they suit any
    size of figure, and more appear on zooming in. No name covers one of the `dots`, which are
    coordinates (dot, 2) with a `radius` in points.
    """

    zorder = 0  # it must have its turn before the names are drawn

    def __init__(
        self, ax: Axes, names: list[str], places: Array, dots: Array, radius: float
    ) -> None:
        super().__init__()
        self._ax, self._dots, self._radius = ax, dots, radius
        self._labels = [
            ax.annotate(
                name, (x, y), (radius + _GAP, 0), textcoords="offset points", size=8, zorder=4,
                bbox=_BACKING, in_layout=False,
            )
            for name, (x, y) in zip(names, places, strict=True)
        ]  # fmt: skip
        self.set_in_layout(False)

    def draw(self, renderer: RendererBase) -> None:
        point = self._ax.figure.dpi / 72  # in pixels
        radius, distance = point * self._radius, self._radius + _GAP
        centres = self._ax.transData.transform(self._dots)
        taken = [Bbox([centre - radius, centre + radius]) for centre in centres]
        frame = self._ax.bbox
        for label in self._labels:
            label.set_visible(True)
            for (right, up), horizontal, vertical in _SIDES:
                label.set(position=(right * distance, up * distance), ha=horizontal, va=vertical)
                box = label.get_window_extent(renderer)
                is_inside = frame.contains(*box.min) and frame.contains(*box.max)
                if is_inside and not box.count_overlaps(taken):
                    taken.append(box.padded(point))
                    break
            else:
                label.set_visible(False)
