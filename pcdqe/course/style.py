"""The look of the course's figures."""

from typing import NamedTuple


class Colors(NamedTuple):
    """The Okabe–Ito palette, which readers with any common color blindness can tell apart, and two grays."""

    blue: str = "#0072B2"
    red: str = "#D55E00"
    green: str = "#009E73"
    orange: str = "#E69F00"
    purple: str = "#CC79A7"
    sky: str = "#56B4E9"
    black: str = "#222222"
    yellow: str = "#F0E442"
    gray: str = "#767676"
    light_gray: str = "#DDDDDD"


colors = Colors()


def use_style() -> None:
    """Give every later matplotlib figure the course's size, type and colors.

    Type is large for the figure's width, so that it can be read when the figure shrinks to a phone's screen.
    The background is opaque white in the dark theme too: inverting it would falsify gray scales.
    """
    from cycler import cycler
    from IPython.core.getipython import get_ipython
    from matplotlib import rc

    rc("figure", figsize=(6.2, 3.8), dpi=100, facecolor="white", titlesize=12)
    rc("figure.constrained_layout", use=True)
    rc("font", size=12)
    rc("axes", titlesize=12, prop_cycle=cycler(color=[*colors[:7], colors.gray]), edgecolor="#444444", axisbelow=True)
    rc("axes.spines", top=False, right=False)
    rc("xtick", labelsize=11)
    rc("ytick", labelsize=11)
    rc("grid", color=colors.light_gray)
    rc("legend", fontsize=11, frameon=False)
    rc("lines", linewidth=2, markersize=5)
    rc("errorbar", capsize=2)
    rc("image", cmap="viridis")
    if hasattr(shell := get_ipython(), "kernel"):
        from matplotlib_inline.config import InlineBackend

        InlineBackend.instance(parent=shell).figure_formats = {"retina"}
