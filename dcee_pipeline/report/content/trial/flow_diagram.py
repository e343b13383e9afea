"""Draws the flow as a CONSORT diagram, for print. Lengths are in inches, and y runs down the page."""

from dataclasses import dataclass, field
from textwrap import wrap

from matplotlib.axes import Axes
from matplotlib.patches import Rectangle

from dcee_pipeline.report.content.blocks import Plot
from dcee_pipeline.report.content.trial.participant_flow import Branch, Count, Flow, Stage, total_of
from dcee_pipeline.report.drawing.plot_style import GREY, WIDTH, new_figure, place_axes
from dcee_pipeline.report.words.phrases import shortened

MOST_BRANCHES = 2  # in a figure
MOST_FIGURES = 4
MOST_ITEMS = 10  # in a box's list
FONT_SIZE = 8
LINE_HEIGHT = 0.15
LETTER_WIDTH = 0.066
PADDING = 0.07  # inside a box
GAP = 0.2  # between boxes
INDENT = 0.55  # of a box of what was left out
MARGIN = 0.05
TRUNK_WIDTH = 4.4
BRANCH_WIDTH = (WIDTH - GAP) / MOST_BRANCHES - MARGIN
NO_BREAK_SPACE = "\xa0"

Point = tuple[float, float]


@dataclass(frozen=True, kw_only=True)
class _Box:
    left: float
    top: float
    width: float
    heading: list[str]  # its lines in bold
    lines: list[str]

    @property
    def bottom(self) -> float:
        return self.top + LINE_HEIGHT * (len(self.heading) + len(self.lines)) + 2 * PADDING


@dataclass
class _Diagram:
    """The boxes and arrows that have been placed so far."""

    boxes: list[_Box] = field(default_factory=list)
    arrows: list[tuple[Point, Point]] = field(default_factory=list)  # each from its tail to its head

    def add_column(self, stages: list[Stage], *, left: float, top: float, width: float, follows_a_box: bool) -> float:
        """Places the stages from `top` down, and returns where they end."""
        spine = left + INDENT / 2
        for stage in stages:
            previous_bottom = top
            if stage.left_out:
                lines = _bulleted(stage.left_out, width - INDENT)
                side = _Box(left=left + INDENT, top=top + GAP / 2, width=width - INDENT, heading=[], lines=lines)
                middle = (side.top + side.bottom) / 2
                self.boxes.append(side)
                self.arrows.append(((spine, middle), (side.left, middle)))
                top = side.bottom - GAP / 4
            if follows_a_box:
                top += GAP
                self.arrows.append(((spine, previous_bottom), (spine, top)))
            lines = [*_wrapped(stage.total.amounts, width), *_bulleted(stage.parts, width)]
            box = _Box(left=left, top=top, width=width, heading=[stage.total.label], lines=lines)
            self.boxes.append(box)
            top = box.bottom
            follows_a_box = True
        return top

    def add_branch(self, branch: Branch, *, left: float, fork: float, width: float) -> None:
        """Places a branch below the line at the height `fork`."""
        heading = _wrapped("; ".join(branch.analyses), 0.88 * width)  # bold letters are wider
        title = _Box(left=left, top=fork + GAP, width=width, heading=heading, lines=[])
        centre = left + width / 2
        self.boxes.append(title)
        self.arrows.append(((centre, fork), (centre, title.top)))
        self.add_column(branch.stages, left=left, top=title.bottom, width=width, follows_a_box=True)

    def draw(self, ax: Axes) -> None:
        for box in self.boxes:
            colour = "#f3f6f8" if box.heading else "white"
            ax.add_patch(Rectangle((box.left, box.top), box.width, box.bottom - box.top, fc=colour, ec=GREY, lw=0.8))
            for index, line in enumerate([*box.heading, *box.lines]):
                weight = "bold" if index < len(box.heading) else "normal"
                baseline = box.top + PADDING + (index + 0.75) * LINE_HEIGHT
                ax.text(box.left + PADDING, baseline, line, size=FONT_SIZE, weight=weight)
        style = {"arrowstyle": "-|>", "color": GREY, "linewidth": 0.8, "shrinkA": 0, "shrinkB": 0}
        for tail, head in self.arrows:
            ax.annotate("", head, tail, arrowprops=style)


def flow_diagrams(flow: Flow) -> list[Plot]:
    """The flow's figures. Each has the enrolment and two analyses' branches, and the first has the primary ones."""
    first_branches = range(0, max(len(flow.branches), 1), MOST_BRANCHES)[:MOST_FIGURES]
    plots = []
    for number, first in enumerate(first_branches, 1):
        name = flow.name if number == 1 else f"{flow.name}_{number}"
        plots.append(_figure(name, flow, flow.branches[first : first + MOST_BRANCHES]))
    return plots


def _figure(name: str, flow: Flow, branches: list[Branch]) -> Plot:
    diagram = _Diagram()
    trunk_left = (WIDTH - TRUNK_WIDTH) / 2
    trunk_end = diagram.add_column(flow.trunk, left=trunk_left, top=MARGIN, width=TRUNK_WIDTH, follows_a_box=False)
    fork = trunk_end + GAP
    if len(branches) == 1:
        width = TRUNK_WIDTH
        lefts = [trunk_left]
    else:
        width = BRANCH_WIDTH
        lefts = [MARGIN + index * (BRANCH_WIDTH + GAP) for index in range(len(branches))]
    for left, branch in zip(lefts, branches, strict=True):
        diagram.add_branch(branch, left=left, fork=fork, width=width)

    height = max(box.bottom for box in diagram.boxes) + MARGIN
    with new_figure(height) as figure:
        ax = place_axes(figure, 0, 0, WIDTH, height)
        ax.set(xlim=(0, WIDTH), ylim=(height, 0))
        ax.set_axis_off()
        if branches:
            ax.vlines(WIDTH / 2, trunk_end, fork, color=GREY, linewidth=0.8)
            ax.hlines(fork, lefts[0] + width / 2, lefts[-1] + width / 2, color=GREY, linewidth=0.8)
        diagram.draw(ax)
    caption = f"{flow.caption}. {flow.note}"
    return Plot(name, caption, caption, figure)


def _bulleted(counts: list[Count], width: float) -> list[str]:
    """The lines of a list of counts. The last item of a long list sums those that do not fit."""
    if len(counts) > MOST_ITEMS:
        rest = counts[MOST_ITEMS - 1 :]
        counts = [*counts[: MOST_ITEMS - 1], total_of(f"{len(rest):,} others", rest)]
    lines = []
    for count in counts:
        # While the text is wrapped, a no-break space keeps each number with its noun.
        amounts = ", ".join(amount.replace(" ", NO_BREAK_SPACE) for amount in count.amounts.split(", "))
        lines += _wrapped(f"• {shortened(count.label, 90)} ({amounts})", width, indent="  ")
    return [line.replace(NO_BREAK_SPACE, " ") for line in lines]


def _wrapped(text: str, width: float, indent: str = "") -> list[str]:
    letters = int((width - 2 * PADDING) / LETTER_WIDTH)
    return wrap(shortened(text, 200), letters, subsequent_indent=indent)
