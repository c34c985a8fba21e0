"""The few shapes from which the notebooks draw queues and state diagrams."""

from itertools import pairwise

from matplotlib.patches import Circle, FancyArrowPatch, Patch, Rectangle

from qlib.notebook.style import new_figure

Point = tuple[float, float]
_FILL = "#DCEBF5"


class Diagram:
    """A blank sheet with equal scales, ``x`` and ``y`` giving its extent.

    Each shape's method returns the shape, which ``arrow`` accepts in place of a point.

    Attributes
    ----------
    figure, axes
        Matplotlib's objects, for ``Paper.figure`` and for anything else to be drawn.
    """

    def __init__(self, x: Point, y: Point, width: float = 7.0) -> None:
        height = width * (y[1] - y[0]) / (x[1] - x[0])
        self.figure, self.axes = new_figure(size=(width, height))
        self.axes.set(xlim=x, ylim=y, aspect="equal")
        self.axes.set_axis_off()

    def text(self, at: Point, words: str, colour: str = "black", size: float = 10) -> None:
        self.axes.text(*at, words, ha="center", va="center", color=colour, fontsize=size, zorder=4)

    def _add(self, shape: Patch, at: Point, label: str, fill: str, size: float) -> Patch:
        shape.set(facecolor=fill, edgecolor="black", linewidth=1, zorder=3)
        self.axes.add_patch(shape)
        self.text(at, label, size=size)
        return shape

    def circle(
        self, at: Point, label: str = "", radius: float = 0.4, fill: str = _FILL, size: float = 10
    ) -> Patch:
        """A server or a state."""
        return self._add(Circle(at, radius), at, label, fill, size)

    def box(
        self,
        at: Point,
        label: str = "",
        width: float = 1,
        height: float = 0.8,
        fill: str = _FILL,
        size: float = 10,
    ) -> Patch:
        corner = (at[0] - width / 2, at[1] - height / 2)
        return self._add(Rectangle(corner, width, height), at, label, fill, size)

    def queue(self, at: Point, places: int = 4, width: float = 1.6, height: float = 0.8) -> Patch:
        """A waiting line: a box divided into places."""
        for place in range(1, places):
            x = at[0] - width / 2 + place * width / places
            ends = [at[1] - height / 2, at[1] + height / 2]
            self.axes.plot([x, x], ends, "-", color="black", linewidth=0.8, zorder=4)
        return self.box(at, width=width, height=height, fill="white")

    def arrow(
        self,
        *path: Point | Patch,
        bend: float = 0,
        colour: str = "black",
        linestyle: str = "-",
    ) -> None:
        """An arrow along points or shapes, with its head at the last; ``bend`` curves each leg."""
        for leg, (start, end) in enumerate(pairwise(path), start=2):
            arrow = FancyArrowPatch(
                _centre(start),
                _centre(end),
                patchA=start if isinstance(start, Patch) else None,
                patchB=end if isinstance(end, Patch) else None,
                shrinkA=0,
                shrinkB=0,
                arrowstyle="-|>" if leg == len(path) else "-",
                connectionstyle=f"arc3,rad={bend}",
                mutation_scale=11,
                color=colour,
                linestyle=linestyle,
                linewidth=1.1,
                zorder=2,
                in_layout=False,
            )
            # Its ends are slow to find, and neither the limits nor the layout depend on them.
            self.axes.add_artist(arrow)


def _centre(place: Point | Patch) -> Point:
    if not isinstance(place, Patch):
        return place
    x, y = place.get_center()  # type: ignore[attr-defined]
    return x, y
