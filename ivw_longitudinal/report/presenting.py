"""The methods by which a fit, or a whole analysis, is shown to its readers."""

from collections import Counter
from collections.abc import Sequence
from os import PathLike
from pathlib import Path
from typing import Any

from .._utils.layout import Section, Summary
from .._utils.validation import check_choice
from ..data.visit_data import VisitData
from ..errors import listing, warn
from ..files.writing import write_atomically, write_csv, writing
from ..results.record import Record
from .answer import Answer
from .brief import brief_sections
from .choice import Choice
from .html import Table, as_html
from .page import Page, answer_picture
from .pictures import Picture
from .sharing import warn_of_rare_groups, without_names
from .summary import full_sections
from .words import Labels, Words

FORMATS = ("pdf", "svg", "png")


class Presentable:
    """The summary, the report, and its figures and tables as files."""

    def _reported(self) -> tuple[Record, VisitData | None]:
        raise NotImplementedError

    def _choice(self) -> Choice | None:
        return None

    def _more_sections(self) -> dict[str, Section]:
        return {}

    def _page(
        self,
        labels: Labels = None,
        question: tuple[Any, ...] = (),
        characteristics: Sequence[str] = (),
        subjects: bool = True,
    ) -> Page:
        record, data = self._reported()
        if not subjects:
            warn_of_rare_groups(record)
        if (choice := self._choice()) is not None:
            choice = choice.redacted(subjects)
        record = without_names(record, subjects)
        words = Words(record, labels)
        if data is not None:
            known = {*map(str, data.columns), *record.names, *record.terms}
            if unknown := [name for name in labels or () if str(name) not in known]:
                warn(
                    f"labels has {listing(unknown)}, which the data have no column for. Check the "
                    "spelling."
                )
        answers = [Answer.of(record.select(name), words, *question) for name in record.names]
        further = [characteristics] if isinstance(characteristics, str) else characteristics
        return Page(record, words, answers, choice, subjects, further, data)

    def _summary(self, page: Page, full: bool, command: bool = False) -> Summary:
        record = self._reported()[0]

        def everything() -> dict[str, Section]:
            return full_sections(record, self._more_sections())

        if full:
            return Summary(everything(), page.title)
        return Summary(
            brief_sections(record, page.answers, page.choice, command), page.title, everything
        )

    def summary(self, full: bool = False, *, labels: Labels = None) -> Summary:
        """Summarise on one screen who was analysed, the answer, the checks and what to do next.

        Parameters
        ----------
        full : bool
            Give every check, model and table instead, in the data's own names and units.
        labels : dict, optional
            As in `report`.

        Returns
        -------
        Summary
            Prints as text and shows as HTML. It has ``as_text()`` and ``as_html()``; and
            ``tables``, which are always those of the full summary.
        """
        return self._summary(self._page(labels), full)

    def report(
        self,
        path: str | PathLike[str],
        *,
        subjects: bool = True,
        labels: Labels = None,
        by: str | None = None,
        within: str | None = None,
        change: bool = False,
        reference: Any = None,
        characteristics: Sequence[str] = (),
    ) -> None:
        """Write one self-contained HTML page with the results, the cohort, the checks and methods.

        A logged outcome is shown as geometric means and their ratios, and follow-up of more than
        three years in years. The page shows no subject ids.

        Parameters
        ----------
        path : path
            The file to write.
        subjects : bool
            In the appendix, draw some subjects' visit times and the visit model's residuals; and
            let the messages quote single values.
        labels : dict, optional
            What to call each column. A value is a name with any unit in brackets, such as
            ``"Bilirubin (mg/dL)"``; a dict of names for its levels; or a pair of both, such as
            ``("Sex", {"f": "Women", "m": "Men"})``. A file's own variable labels fill in the rest.
        by : str, optional
            The column whose groups are compared. By default the treatment, or else the formula's
            first column with a few values.
        within : str, optional
            Another column of the formula, in each of whose levels the groups are compared.
        change : bool
            Show the change from baseline.
        reference : value, optional
            The level of `by` with which the others are compared. By default the formula's own.
        characteristics : list of str
            Further columns for the table of baseline characteristics, which has the formula's.
        """
        write_atomically(
            path,
            self._page(labels, (by, within, change, reference), characteristics, subjects).html(),
        )

    def figure(
        self,
        by: str | None = None,
        *,
        labels: Labels = None,
        within: str | None = None,
        change: bool = False,
        reference: Any = None,
    ) -> Any:
        """Draw the report's main figure, with the observed means and the numbers followed.

        Parameters
        ----------
        by, labels, within, change, reference
            As in `report`.

        Returns
        -------
        matplotlib Figure
            It opens no window. Save it with ``figure.savefig("figure.pdf")``.
        """
        self._reported()[0].only  # noqa: B018 (which refuses several outcomes, and says what to do)
        return answer_picture(
            self._page(labels, (by, within, change, reference)).answers[0]
        ).figure()

    def export(
        self,
        folder: str | PathLike[str],
        format: str = "pdf",
        *,
        labels: Labels = None,
        by: str | None = None,
        within: str | None = None,
        change: bool = False,
        reference: Any = None,
        characteristics: Sequence[str] = (),
    ) -> list[Path]:
        """Write the report's figures, tables, captions and methods as separate files, for a paper.

        Each table is a CSV file. They are also together in ``tables.html``, which a word processor
        opens. The appendix is left out.

        Parameters
        ----------
        folder : path
            It is made if need be. Files of the same names in it are replaced.
        format : {"pdf", "svg", "png"}
            Of the figures.
        labels, by, within, change, reference, characteristics
            As in `report`.

        Returns
        -------
        list of Path
            The files that were written.
        """
        return export(
            self._page(labels, (by, within, change, reference), characteristics), folder, format
        )


def export(page: Page, folder: str | PathLike[str], format: str) -> list[Path]:
    """Write a page's main parts."""
    check_choice("format", format, FORMATS)
    parts = [part for part in page.main_parts if isinstance(part, Picture | Table) and part.name]
    with writing(folder):
        (out := Path(folder).expanduser()).mkdir(parents=True, exist_ok=True)
    files, uses = [], Counter[str]()
    for part in parts:
        kind, suffix = ("table", "csv") if isinstance(part, Table) else ("figure", format)
        name = kind if part.name == kind else f"{kind}_{part.name}"
        uses[name] += 1
        files.append(out / f"{name}{f'_{uses[name]}' if uses[name] > 1 else ''}.{suffix}")
        if isinstance(part, Table):
            write_csv(files[-1], part.cells.rename_axis(" ").reset_index(allow_duplicates=True))
        else:
            write_atomically(files[-1], part.saved(format))
    captions = [f"{file.name}: {part.caption}" for file, part in zip(files, parts, strict=True)]
    texts = {
        "tables.html": as_html(page.title, [part for part in parts if isinstance(part, Table)]),
        "captions.txt": "\n\n".join(captions).encode(errors="backslashreplace"),
        "methods.txt": "\n\n".join(page.methods).encode(errors="backslashreplace"),
    }
    for name, content in texts.items():
        write_atomically(out / name, content)
    return [*files, *(out / name for name in texts)]
