"""A small SVG chart, for the plots that monitor a trial. matplotlib would take longer than the rest of the report."""

import math
from base64 import b64encode
from collections.abc import Iterable
from html import escape

from dcee_pipeline.estimation.plots import GREY
from dcee_pipeline.results.report.wording import letter_widths

WIDTH, RIGHT, BELOW, KEY_ROW = 720, 708, 44, 18
LETTER = 6.6  # about how wide one is
Point = tuple[float, float]


def round_ticks(low: float, high: float, most: int, whole: bool = False) -> list[float]:
    """Multiples of 1, 2 or 5 times a power of ten."""
    least = max((high - low) / most, 1 if whole else 0)
    power = 10.0 ** math.floor(math.log10(least))
    step = next(power * factor for factor in (1, 2, 5, 10) if power * factor >= least)
    return [index * step for index in range(math.ceil(low / step), math.floor(high / step + 1e-9) + 1)]


class Chart:
    """Its x values are whole numbers: days, decision points or versions. What lies beyond the y range is cut off."""

    def __init__(self, x_range: Point, y_range: Point, height: float, left: int = 72) -> None:
        self.x_range, self.y_range, self.height, self.left = x_range, y_range, height, left
        self._marks: list[str] = []
        self._axis: list[str] = []
        self._keys: list[tuple[str, str]] = []

    def x(self, value: float) -> float:
        low, high = self.x_range
        return round(self.left + (value - low) / (high - low) * (RIGHT - self.left), 1)

    def y(self, value: float) -> float:
        low, high = self.y_range
        return round(min(max((high - value) / (high - low), 0), 1) * self.height, 1)

    def boxes(self, boxes: Iterable[tuple[float, float, float, float]], colour: str, label: str) -> None:
        """Each is (left, right, bottom, top)."""
        path = "".join(f"M{self.x(a)} {self.y(c)}H{self.x(b)}V{self.y(d)}H{self.x(a)}z" for a, b, c, d in boxes)
        self._marks.append(f'<path d="{path}" fill="{colour}"/>')
        self.swatch(colour, label)

    def lines(
        self, lines: Iterable[tuple[Point, Point]], colour: str, width: float, label: str = "", dashed: bool = False
    ) -> None:
        path = "".join(f"M{self.x(a)} {self.y(b)}L{self.x(c)} {self.y(d)}" for (a, b), (c, d) in lines)
        style = f'stroke="{colour}" stroke-width="{width:.2g}"' + ' stroke-dasharray="4 3"' * dashed
        self._marks.append(f'<path d="{path}" {style}/>')
        if path and label:
            self._keys.append((f'<path d="M0 -4h14" {style}/>', label))

    def dots(self, points: Iterable[Point], radius: float, label: str) -> None:
        self._marks += [f'<circle cx="{self.x(x)}" cy="{self.y(y)}" r="{radius:.2g}"/>' for x, y in points]
        self._keys.append(('<circle cx="7" cy="-4" r="3"/>', label))

    def image(self, png: bytes) -> None:
        """Stretched over the whole plotting area."""
        area = f'x="{self.left}" width="{RIGHT - self.left}" height="{self.height}"'
        address = f"data:image/png;base64,{b64encode(png).decode()}"
        self._marks.append(f'<image {area} preserveAspectRatio="none" href="{address}"/>')
        self._marks.append(f'<rect {area} fill="none" stroke="{GREY}" stroke-width=".6"/>')

    def swatch(self, colour: str, label: str) -> None:
        box = f'<rect x="2" y="-10" width="11" height="11" fill="{colour}" stroke="{GREY}" stroke-width=".4"/>'
        self._keys.append((box, label))

    def y_ticks(self, ticks: Iterable[tuple[float, str]], grid: bool = True, size: int = 12) -> None:
        for value, text in ticks:
            self._axis.append(
                _text(self.left - 6, self.y(value) + size / 3, text, f'text-anchor="end" font-size="{size}"')
            )
            if grid:
                self._axis.append(f'<path d="M{self.left} {self.y(value)}H{RIGHT}" stroke="#e3e6e9"/>')

    def svg(self, x_label: str, y_label: str, title: str = "") -> bytes:
        key, key_rows = self._key(first_row=2 if title else 1)
        key += _text(self.left, 13, title, 'font-size="14" font-weight="bold"') if title else ""
        top, centred = key_rows * KEY_ROW + 14, 'text-anchor="middle"'
        axis = [f'<path d="M{self.left} {self.height}H{RIGHT}" stroke="{GREY}"/>']
        for tick in round_ticks(*self.x_range, most=12, whole=True):
            axis.append(f'<path d="M{self.x(tick)} {self.height}v4" stroke="{GREY}"/>')
            axis.append(_text(self.x(tick), self.height + 17, f"{tick:,.0f}", centred))
        axis.append(_text((self.left + RIGHT) / 2, self.height + 36, x_label, centred))
        axis.append(_text(-self.height / 2, 13, y_label, f'{centred} transform="rotate(-90)"'))
        whole = top + self.height + BELOW
        return (
            f'<svg xmlns="http://www.w3.org/2000/svg" width="{WIDTH}" height="{whole}" viewBox="0 0 {WIDTH} {whole}" '
            'font-family="Helvetica, Arial, sans-serif" font-size="12"><rect width="100%" height="100%" fill="white"/>'
            f'{key}<g transform="translate(0 {top})">{"".join([*self._axis, *self._marks, *axis])}</g></svg>'
        ).encode()

    def _key(self, first_row: int) -> tuple[str, int]:
        parts, x, row = [], float(self.left), first_row
        for symbol, label in self._keys:
            width = 30 + LETTER * sum(letter_widths(label))
            if x + width > WIDTH + 10:
                x, row = self.left, row + 1
            parts.append(f'<g transform="translate({x:.0f} {row * KEY_ROW - 4})">{symbol}{_text(18, 0, label)}</g>')
            x += width
        return "".join(parts), row


def _text(x: float, y: float, text: str, attributes: str = "") -> str:
    return f'<text x="{x:.1f}" y="{y:.1f}" {attributes}>{escape(text)}</text>'
