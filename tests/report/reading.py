"""Reads a report as its reader would: text by section, tables by caption, and plots."""

import re
from base64 import b64decode
from html import unescape
from io import BytesIO
from xml.etree import ElementTree

import numpy as np
from matplotlib.image import imread

SVG = "{http://www.w3.org/2000/svg}"


def plain(html):
    return " ".join(unescape(re.sub(r"<[^>]+>", " ", html)).split())


def numbers(text):
    return [float(one.replace(",", "").replace("−", "-")) for one in re.findall(r"−?\d[\d,]*(?:\.\d+)?", text)]


class Report:
    def __init__(self, version):
        self.version, self.html = version, version.report.read_text("utf-8")
        self.sections = {name: plain(body) for name, body in self._all(r'<section id="(\w+)">(.*?)</section>')}
        self.sentences = [plain(one) for one in self._all(r'<p class="sentence">(.*?)</p>')]
        self.verdicts = self._all(r'<span class="tag verdict">(.*?)</span>')
        self.plot_files = sorted(path.name for path in version.folder.glob("plots/*"))

    def _all(self, pattern):
        return re.findall(pattern, self.html, re.DOTALL)

    def tables(self, caption):
        return [
            [[plain(cell) for cell in re.findall(r"<td.*?</td>", row)] for row in re.findall(r"<tr>.*?</tr>", body)]
            for body in self._all(rf"<caption>{caption}[^<]*</caption>.*?<tbody>(.*?)</tbody>")
        ]

    def table(self, caption):
        (rows,) = self.tables(caption)
        return rows

    def plot(self, name):
        return ElementTree.parse(self.version.folder / "plots" / f"{name}.svg").getroot()

    def plot_text(self, name):
        return [one.text for one in self.plot(name).iter(f"{SVG}text")]

    def key(self, name):
        """The attributes of each symbol in a chart's key, by its label."""
        return {one[1].text: one[0].attrib for one in self.plot(name).findall(f"{SVG}g") if len(one) == 2}

    def marks(self, name, label):
        """The coordinates of each box or line that is drawn like this entry of a chart's key."""
        symbol = self.key(name)[label]
        style = {key: symbol[key] for key in (["fill"] if "fill" in symbol else symbol.keys() - {"d"})}
        (path,) = (one for one in self.plot(name)[-1].iter(f"{SVG}path") if style.items() <= one.attrib.items())
        return [numbers(mark) for mark in path.get("d").split("M")[1:]]

    def dots(self, name):
        return [float(dot.get("cy")) for dot in self.plot(name)[-1].iter(f"{SVG}circle")]

    def y_values(self, name, heights):
        """What these heights in a chart stand for, going by its axis's labels and grid lines."""
        area = list(self.plot(name)[-1])
        ticks = [
            (numbers(area[at + 1].get("d"))[1], *numbers(one.text))
            for at, one in enumerate(area)
            if one.get("text-anchor") == "end"
        ]
        return np.polyval(np.polyfit(*zip(*ticks, strict=True), 1), heights)

    def map_cells(self, name, rows, columns):
        """The label in the key of each cell's colour."""
        (image,) = self.plot(name).iter(f"{SVG}image")
        pixels = (imread(BytesIO(b64decode(image.get("href").partition(",")[2]))) * 255).round().astype(np.uint8)
        labels = {symbol["fill"]: label for label, symbol in self.key(name).items()}
        cells = pixels[:: pixels.shape[0] // rows, :: pixels.shape[1] // columns, :3]
        return [[labels[f"#{bytes(cell).hex()}"] for cell in row] for row in cells]
