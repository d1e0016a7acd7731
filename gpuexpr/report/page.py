"""A report: the answer, the evidence and how the run was made, as one HTML file that needs no network."""

import re
import shlex
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import cache, partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, Unpack

from gpuexpr.report.listings import MOST_ROWS, Details, Listing, fit_within, with_text_columns
from gpuexpr.report.pictures import Picture, paint
from gpuexpr.report.symbols import symbols_for
from gpuexpr.study.record import Check
from gpuexpr.table.aliases import Frame

if TYPE_CHECKING:
    from jinja2 import Template

#: In bytes. With its text and scripts a page stays under 10 MB.
_MOST_BYTES = 9_500_000
_MOST_PICTURE_BYTES = 4_000_000
_MOST_COLUMNS = 14
_LONGEST_FILE_NAME = 60
_USUAL_SIZE = (5.8, 4.5)
_SCRIPTS = ("glyphs.js", "unpacking.js", "chart.js", "listing.js", "page.js")


@dataclass
class _Section:
    title: str
    pictures: list[Picture] = field(default_factory=list)
    listings: list[Listing] = field(default_factory=list)


@dataclass
class Page:
    title: str
    findings: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    checks: list[Check] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    choices: dict[str, object] = field(default_factory=dict)
    #: Other reports, by name and relative path.
    links: dict[str, str] = field(default_factory=dict)
    #: Sentences on the results of single methods, and the `paragraph` that the run makes of its steps and of these.
    methods: list[str] = field(default_factory=list)
    paragraph: str = ""
    #: The command's options by their Python names, the line that was typed, and the folder that it ran in.
    options: dict[str, Any] = field(default_factory=dict)
    command: str = ""
    directory: str = ""
    #: What the input says of each gene. Its symbols join every table whose index names genes.
    annotation: Frame | None = None
    #: False if only the findings are wanted: what would serve the page alone may then be skipped.
    is_drawn: bool = True
    sections: list[_Section] = field(default_factory=lambda: [_Section("Evidence")])

    @property
    def failed_checks(self) -> list[Check]:
        return [check for check in self.checks if not check.passed]

    @property
    def pictures(self) -> list[Picture]:
        return [picture for section in self.sections for picture in section.pictures]

    @property
    def listings(self) -> list[Listing]:
        return [listing for section in self.sections for listing in section.listings]

    @property
    def repetition(self) -> str:
        """Shell lines that repeat the run from anywhere."""
        return f"cd {shlex.quote(self.directory)} &&\n{self.command}"

    def section(self, title: str) -> None:
        """Figures and tables that follow stand under this heading, the figures first."""
        self.sections.append(_Section(title))

    def draw(
        self,
        name: str,
        caption: str,
        function: Callable[..., object],
        /,
        *arguments: object,
        size: tuple[float, float] = _USUAL_SIZE,
        **options: object,
    ) -> None:
        """Add the figure of ``function(*arguments, **options, ax=ax)``, which is also written as ``name.png``.

        It is drawn when the page is written, and never under ``--no-report``.
        So its arguments must not change meanwhile, and `function` imports Matplotlib itself.
        """
        draw = partial(function, *arguments, **options)
        self.sections[-1].pictures.append(Picture(self._file_name(name), caption, size, lambda ax: draw(ax=ax)))

    def _file_name(self, name: str) -> str:
        """One that any file system takes, with a number if another figure has it."""
        stem = re.sub(r"[^a-z0-9]+", "_", name.lower()).strip("_")[:_LONGEST_FILE_NAME]
        return free_name(stem, [picture.name for picture in self.pictures])

    def table(self, title: str, frame: Frame, *, index: bool = False, **details: Unpack[Details]) -> None:
        """A table whose rows can be searched and sorted. With `index`, the rows' names are a column."""
        if not self.is_drawn:
            return
        shown = frame.iloc[:MOST_ROWS, :_MOST_COLUMNS]
        left_out = [str(name) for name in frame.columns[_MOST_COLUMNS:]]
        symbols = symbols_for(shown.index, self.annotation) if index else None
        if symbols is not None and "symbol" not in shown:
            shown = shown.assign(symbol=symbols)[["symbol", *shown.columns]]
            details.setdefault("names", ["symbol"])
        shown = with_text_columns(shown.reset_index(drop=not index, allow_duplicates=True))
        self.listing(Listing(title, {"": shown}, total_rows=len(frame), columns_left_out=left_out, **details))

    def listing(self, listing: Listing) -> None:
        self.sections[-1].listings.append(listing)

    def write(self, folder: Path) -> None:
        """Draw the figures, and write them and report.html."""
        taken = 0
        for picture in self.pictures:
            paint(picture)
            (folder / f"{picture.name}.png").write_bytes(picture.image.png)
            picture.is_embedded = taken + picture.weight <= _MOST_PICTURE_BYTES
            taken += picture.weight
        fit_within(self.listings, _MOST_BYTES - taken)
        text = _template().render(page=self, style=_source("page.css"), script="\n".join(map(_source, _SCRIPTS)))
        (folder / "report.html").write_text(text, encoding="utf-8", errors="replace")


def free_name(stem: str, taken: Iterable[str]) -> str:
    """The stem, with a number if it is taken. Case is ignored, as some file systems do."""
    lowered = {name.lower() for name in taken}
    unique, number = stem, 1
    while unique.lower() in lowered:
        number += 1
        unique = f"{stem}_{number}"
    return unique


@cache
def _template() -> "Template":
    import jinja2

    environment = jinja2.Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True)
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":")}
    return environment.from_string(_source("page.html"))


def _source(name: str) -> str:
    return Path(__file__).with_name(name).read_text(encoding="utf-8")
