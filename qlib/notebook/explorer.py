"""Sliders that redraw a figure, with a still picture for readers who have no kernel."""

import os
from base64 import b64encode
from collections.abc import Callable
from html import escape
from typing import Any

from IPython.display import display
from matplotlib.figure import Figure

from qlib.core.errors import QlibError
from qlib.notebook.style import png

_DPI = 90


def explore(draw: Callable[..., Figure], **sliders: tuple[float, float, float, float]) -> None:
    """Show ``draw(**values)`` under a slider for each keyword, given as (low, high, step, start).

    A slider whose four numbers are all integers gives integers. If ``draw`` refuses the values,
    as it will for an overloaded queue, its message takes the picture's place.
    """
    picture = png(draw(**{name: slider[3] for name, slider in sliders.items()}), _DPI)
    starts = ", ".join(f"{name}={slider[3]}" for name, slider in sliders.items())
    output = {"image/png": b64encode(picture).decode(), "text/plain": f"Explorer at {starts}"}
    # qlib's own runs store the picture alone: a stored widget without its kernel shows an error.
    if not os.environ.get("QLIB_BATCH"):
        output = _panel(draw, sliders, picture)._repr_mimebundle_() | output
    display(output, raw=True)


def _panel(draw: Callable[..., Figure], sliders: dict[str, Any], picture: bytes) -> Any:
    import ipywidgets

    controls = {}
    for name, numbers in sliders.items():
        whole = all(isinstance(number, int) for number in numbers)
        controls[name] = (ipywidgets.IntSlider if whole else ipywidgets.FloatSlider)(
            **dict(zip(("min", "max", "step", "value"), numbers, strict=True)),
            description=name,
            continuous_update=False,
            style={"description_width": "11em"},
            layout={"width": "36em"},
        )
    # An Image, not an Output: papermill has to talk to Output widgets, and can hang on them.
    image = ipywidgets.Image(value=picture, format="png", layout={"align_self": "flex-start"})
    message = ipywidgets.HTML()

    def redraw(_: object) -> None:
        try:
            image.value = png(draw(**{name: c.value for name, c in controls.items()}), _DPI)
            message.value = ""
        except Exception as error:
            # The old picture must not stand beside the new values, whatever went wrong.
            message.value = escape(str(error) if isinstance(error, QlibError) else repr(error))
        image.layout.visibility = "hidden" if message.value else "visible"

    for control in controls.values():
        control.observe(redraw, names="value")
    return ipywidgets.VBox([*controls.values(), message, image])
