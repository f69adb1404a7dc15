"""Plots as inline SVG, drawn by leather. Each mark has a CSS class, and the stylesheet colours it."""

import math
import xml.etree.ElementTree as ET
from collections.abc import Iterable, Sequence

import leather
from markupsafe import Markup

from isosketch.analysis.theory.density import RatioDensity
from isosketch.api.pages.rendering import number

Point = tuple[float, float]
Bar = tuple[float, float, float]
"""Its left edge, its right edge and its height."""

# Small, so that the text is still legible when a phone scales it down.
_WIDTH, _HEIGHT = 450, 340
# Crop leather's margin, because the page has its own.
_VIEW_BOX = f"20 26 {_WIDTH - 20} {_HEIGHT - 42}"
_MAX_TICK_STEPS = 7.5
# A shape with no colour takes the next one from leather's palette, which has too few.
_ANY_COLOR = "currentColor"
_SUPERSCRIPT = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


class Axis(leather.Scale):  # type: ignore[misc]
    """A linear axis from exactly ``low`` to ``high``, for numbers anywhere in float32's range."""

    def __init__(self, name: str, low: float, high: float) -> None:
        self.low, self.high = float(low), float(high)
        exponent = math.floor(math.log10(max(abs(low), abs(high))))
        self._unit = 1.0 if -3 <= exponent < 4 else 10.0**exponent
        self.name = name if self._unit == 1 else f"{name} (× 10{str(exponent).translate(_SUPERSCRIPT)})"

    def grid(self) -> list[float]:
        """Return points for a smooth curve. ``low`` is left out, because a density may be infinite at 0."""
        return [self.low + (self.high - self.low) * step / 240 for step in range(1, 241)]

    def contains(self, value: float) -> bool:
        """Lines and areas may run past the frame, which clips them."""
        return True

    def project(self, value: float, range_min: float, range_max: float) -> float:
        share = (value - self.low) / (self.high - self.low)
        return round(range_min + share * (range_max - range_min), 1)

    def ticks(self) -> list[float]:
        finest = (self.high - self.low) / _MAX_TICK_STEPS
        decade = 10.0 ** math.floor(math.log10(finest))
        step = next(decade * multiple for multiple in (1, 2, 5, 10) if decade * multiple >= finest)
        first, last = math.ceil(self.low / step - 1e-9), math.floor(self.high / step + 1e-9)
        return [index * step for index in range(first, last + 1)]

    def format_tick(self, value: float, index: int, count: int) -> str:
        return number(value / self._unit, 6)


class LogAxis(Axis):
    """An axis on which each doubling takes the same room. ``low`` must be positive."""

    def __init__(self, name: str, low: float, high: float) -> None:
        super().__init__(name, low, high)
        self.name = name

    def project(self, value: float, range_min: float, range_max: float) -> float:
        share = math.log(value / self.low) / math.log(self.high / self.low)
        return round(range_min + share * (range_max - range_min), 1)

    def ticks(self) -> list[float]:
        powers = range(math.ceil(math.log2(self.low)), math.floor(math.log2(self.high)) + 1)
        return [2.0**power for power in powers[:: math.ceil(len(powers) / _MAX_TICK_STEPS) or 1]]

    def format_tick(self, value: float, index: int, count: int) -> str:
        return f"{value:,.0f}"


def density_axis(bars: Sequence[Bar], law: RatioDensity | None) -> Axis:
    """Return an axis that fits the bars. It also fits the theoretical curve, up to twice their height."""
    tallest = max(height for _, _, height in bars)
    peak = min(max(law.values), 2 * tallest) if law else 0
    return Axis("density", 0, 1.05 * max(tallest, peak))


class _Mark(leather.Shape):  # type: ignore[misc]
    """A leather shape with a CSS class. The page draws its legend."""

    def __init__(self, shape: leather.Shape, kind: str, clipped: bool) -> None:
        self._shape, self._kind, self._clipped = shape, kind, clipped

    def validate_series(self, series: leather.Series) -> None:
        self._shape.validate_series(series)

    def legend_to_svg(self, series: leather.Series, palette: object) -> list[object]:
        return []

    def to_svg(self, width: float, height: float, *scales_and_series: object) -> ET.Element:
        marks: ET.Element = self._shape.to_svg(width, height, *scales_and_series)
        marks.set("class", self._kind)
        if not self._clipped:
            return marks
        frame = ET.Element("svg", width=str(width), height=str(height))
        frame.append(marks)
        return frame


class Plot:
    """Layers of marks, drawn in the order they are added. A layer with a ``label`` appears in the legend."""

    def __init__(self, description: str, x: Axis, y: Axis) -> None:
        self.description = description
        self.x, self.y = x, y
        self.legend: list[tuple[str, str]] = []  # The CSS classes and the label of each entry.
        self._chart = leather.Chart()
        self._chart.set_x_scale(x)
        self._chart.set_y_scale(y)
        self._chart.add_x_axis(name=x.name)
        self._chart.add_y_axis(name=y.name)

    def line(self, kind: str, points: Iterable[Point], label: str = "") -> None:
        self._add(leather.Line(_ANY_COLOR), f"line {kind}", points, label, clipped=True)

    def area(self, kind: str, outline: Iterable[Point], label: str = "") -> None:
        self._add(leather.Line(_ANY_COLOR), f"area {kind}", outline, label, clipped=True)

    def dots(self, kind: str, points: Iterable[Point], label: str = "", radius: float = 3) -> None:
        self._add(leather.Dots(_ANY_COLOR, radius), f"dots {kind}", points, label, clipped=False)

    def bars(self, kind: str, bars: Sequence[Bar], label: str = "") -> None:
        corners = (((left, 0), (left, top), (right, top), (right, 0)) for left, right, top in bars)
        self.area(kind, (corner for bar in corners for corner in bar), label)

    def band(self, left: float, right: float, label: str) -> None:
        """Shade an interval of x."""
        self.bars("band", [(left, right, self.y.high)], label)

    def law(self, grid: Sequence[float], density: RatioDensity) -> None:
        label = f"{'Theory' if density.exact else 'Approximately'}: {density.label}"
        heights = (min(height, 10 * self.y.high) for height in density.values)
        self.line("theory", zip(grid, heights, strict=True), label)

    def svg(self) -> Markup:
        root = ET.Element("svg", {"viewBox": _VIEW_BOX, "role": "img", "aria-label": self.description})
        root.append(self._chart.to_svg_group(_WIDTH, _HEIGHT))
        for element in root.iter():
            for painted in ("fill", "stroke", "stroke-width", "font-family", "font-size"):
                element.attrib.pop(painted, None)
        # ElementTree has escaped every text and attribute.
        return Markup(ET.tostring(root, encoding="unicode"))

    def _add(
        self, shape: leather.Shape, kind: str, points: Iterable[Point], label: str, clipped: bool
    ) -> None:
        if rows := [(float(x), float(y)) for x, y in points]:
            self._chart.add_series(leather.Series(rows), _Mark(shape, kind, clipped))
            if label:
                self.legend.append((kind, label))
