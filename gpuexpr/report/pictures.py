"""Figures as a page holds them: a PNG, the names under the pointer, and a key to text that no font could draw."""

import base64
import io
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from gpuexpr.plot.glyphs import lettering
from gpuexpr.plot.names import named_points
from gpuexpr.plot.style import Axes

_DPI = 110
#: Beyond this, one point is kept per pixel or so, which is all that a pointer can tell apart.
_MOST_HOVER_POINTS = 4000
#: Pixels left free around a figure.
_MARGIN = 8
#: The share of a figure that labels or a legend may take on one side.
_WIDEST_MARGIN = 0.42
#: Between the ticks of an axis. Ticks are what Matplotlib is slowest at, and a small figure needs few.
_MOST_INTERVALS = 6


@dataclass
class Image:
    png: bytes = b""
    #: [x, y, name], with x and y in thousandths of the picture from its top left.
    points: list[tuple[int, int, str]] = field(default_factory=list)
    #: From each text that could not be drawn to the mark in its place.
    marks: dict[str, str] = field(default_factory=dict)

    @property
    def encoded(self) -> str:
        return base64.b64encode(self.png).decode()


@dataclass
class Picture:
    name: str
    caption: str
    #: In inches.
    size: tuple[float, float]
    #: Draws on the `ax` that it is given.
    draw: Callable[[Axes], object]
    image: Image = field(default_factory=Image)
    #: False if the page has no space for it, and only names its file.
    is_embedded: bool = True

    @property
    def wide(self) -> bool:
        return self.size[0] > 7

    @property
    def scrolls(self) -> bool:
        """Whether a phone would shrink it beyond reading."""
        return self.size[0] > 9

    @property
    def weight(self) -> int:
        """About the bytes that it adds to a page, or more."""
        names = sum(len(ascii(name)) + 16 for _, _, name in self.image.points)
        return len(self.image.png) * 4 // 3 + names if self.is_embedded else 0


def paint(picture: Picture) -> None:
    """Draw it, and fill its `image`."""
    from matplotlib import rcParams
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from matplotlib.figure import Figure
    from matplotlib.image import imsave
    from matplotlib.text import Text

    figure = Figure(picture.size, _DPI, facecolor="white")
    figure.set_layout_engine("none")
    canvas, ax = FigureCanvasAgg(figure), figure.add_axes((0.12, 0.12, 0.8, 0.8))
    ax.locator_params(nbins=_MOST_INTERVALS)
    with warnings.catch_warnings(), lettering() as letters:
        # Matplotlib's remarks on limits and layout are nothing that a user could act on.
        warnings.simplefilter("ignore", UserWarning)
        picture.draw(ax)
        for text in figure.findobj(Text) if letters.families else ():
            text.set_fontfamily([*rcParams["font.family"], *letters.families])
        if len(figure.axes) == 1:
            _fill_figure(ax)
        canvas.draw()  # type: ignore[no-untyped-call]
    # Saving the figure itself would draw it a second time.
    pixels, file = np.asarray(canvas.buffer_rgba()), io.BytesIO()  # type: ignore[no-untyped-call]
    imsave(file, pixels, format="png", dpi=_DPI)
    picture.image = Image(file.getvalue(), _hover_points(ax), letters.marks)


def _fill_figure(ax: Axes) -> None:
    """Give the axes what their labels and legend leave. One measurement does; Matplotlib's layouts take several."""
    from matplotlib.figure import Figure

    figure = ax.figure
    beside = [artist for artist in (ax.get_legend(), *ax.child_axes) if artist is not None]
    # A map's limits follow the shape of its box, so they must not be settled before the box is.
    aspect = ax.get_aspect()
    ax.set_aspect("auto")
    # Titles stay where they are put, which spares each drawing a search for ticks above the axes.
    ax.set_title(ax.get_title(), y=1.0)
    outer = ax.get_tightbbox(bbox_extra_artists=beside, for_layout_only=True)
    assert outer is not None
    inner = ax.bbox
    before, after = inner.p0 - outer.p0 + _MARGIN, outer.p1 - inner.p1 + _MARGIN
    if aspect != "auto":
        # Its ticks may yet gain a sign or a digit.
        before[0] += 2 * _MARGIN
    after[0] = max(after[0], 3 * _MARGIN)
    gaps = inner.y0 - ax.xaxis.label.get_position()[1], inner.x0 - ax.yaxis.label.get_position()[0]
    if ax.get_legend() is not None and after[0] > _WIDEST_MARGIN * figure.bbox.width:
        # A legend of many long names would be cut, so the figure grows.
        assert isinstance(figure, Figure)
        figure.set_figwidth(np.ceil(after[0] / _WIDEST_MARGIN) / _DPI)
    before, after = (np.minimum(side / figure.bbox.size, _WIDEST_MARGIN) for side in (before, after))
    ax.set_position((*before, *(1 - before - after)))
    if aspect == "auto":
        # The axes' names stay as far out as was measured, so that the drawing need not measure every tick again.
        ax.xaxis.set_label_coords(0.5, -gaps[0] / ax.bbox.height)
        ax.yaxis.set_label_coords(-gaps[1] / ax.bbox.width, 0.5)
    ax.set_aspect(aspect)


def _hover_points(ax: Axes) -> list[tuple[int, int, str]]:
    points, names = named_points(ax)
    kept = np.flatnonzero(np.isfinite(points).all(axis=1))
    places = ax.figure.transFigure.inverted().transform(ax.transData.transform(points[kept]))
    places = np.round(1000 * np.column_stack([places[:, 0], 1 - places[:, 1]])).astype(int)
    distinct = np.arange(len(kept))
    if len(kept) > _MOST_HOVER_POINTS:
        distinct = np.unique(places // 12 @ [1, 1000], return_index=True)[1]
    return [(x, y, names[i]) for (x, y), i in zip(places[distinct].tolist(), kept[distinct], strict=True)]
