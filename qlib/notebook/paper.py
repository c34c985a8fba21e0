"""A notebook's one helper: it shows each item, stores it, and checks it against the paper."""

import json
import re
from base64 import b64encode
from collections.abc import Mapping
from dataclasses import asdict
from html import escape
from numbers import Integral
from pathlib import Path
from typing import Any

import pandas as pd
from IPython.display import display
from matplotlib.figure import Figure

from qlib.core.errors import InputError
from qlib.core.files import write_atomically
from qlib.core.results import Result
from qlib.inputs import read_value
from qlib.notebook.comparison import AGREES, SHOWN, Comparison, Finding, tally_text
from qlib.notebook.style import png
from qlib.papers import PUBLISHED, item_label, paper_name

# The files are for slides and print; the copies inside keep a notebook under 1 MB.
_FILE_DPI = 150
_INLINE_DPI = 90
# A longer comparison is folded, but for the rows that need a look.
_ROWS_IN_SIGHT = 14


class Paper:
    """The items of one paper, as its notebook makes them.

    Parameters
    ----------
    name : str
        The notebook's name.
    paper_items : bool or str
        Whether the paper's own items are wanted; the answer is kept in ``enabled``.
    output_dir : str
        Where ``data/results`` and ``figures`` are written. If it is empty, nothing is written.
    """

    def __init__(self, name: str, paper_items: Any = True, output_dir: Any = "") -> None:
        self.name = paper_name(name)
        self.enabled: bool = read_value("paper_items", paper_items, bool)
        self._root = None if output_dir in ("", None) else Path(str(output_dir))
        self._comparison = Comparison(PUBLISHED / self.name)
        self._captions: dict[str, str] = {}

    def _store(self, folder: str, file_name: str, content: bytes | str) -> None:
        if self._root is not None:
            write_atomically(self._root / folder / self.name / file_name, content)

    def _store_data(self, item: str, data: pd.DataFrame) -> None:
        text = data.to_csv(index=_has_labels(data), float_format="%.10g", lineterminator="\n")
        self._store("data/results", f"{item}.csv", text)

    def _heading(self, item: str, caption: str) -> str:
        if not re.fullmatch(r"(fig|table)(_\d+)+|extra_\w+", item):
            raise InputError(f"item must be like fig_4_1, table_2 or extra_name, not {item!r}")
        self._captions[item] = caption
        return f"<p><b>{item_label(item)}.</b> {escape(caption)}</p>"

    def figure(
        self, item: str, figure: Figure, data: pd.DataFrame | None = None, *, caption: str
    ) -> None:
        """Show and store a figure, with the data behind it (a diagram has none).

        ``item`` is the paper's number, as in ``fig_4_1``, or ``extra_name`` for one of ours.
        ``caption`` is plain text.
        """
        heading = self._heading(item, caption)
        if self._root is not None:
            self._store("figures", f"{item}.png", png(figure, _FILE_DPI))
        if data is not None:
            self._store_data(item, data)
        picture = b64encode(png(figure, _INLINE_DPI)).decode()
        display({"image/png": picture, "text/plain": caption}, raw=True)
        _show_html(heading, item_label(item))

    def table(self, item: str, data: pd.DataFrame, *, caption: str, digits: int = 6) -> None:
        """Show a table to ``digits`` significant digits, and store it to ten."""
        heading = self._heading(item, caption)
        self._store_data(item, data)
        _show_html(heading + _table_html(data, digits), f"{item_label(item)}. {caption}")

    def compare(self, item: str, computed: Mapping[str, float], *, show: bool = True) -> None:
        """Judge computed values against ``data/published/<notebook>/<item>.csv``, key by key.

        Integers must match exactly; other numbers, to one unit of the last printed digit.
        """
        findings = [
            self._comparison.number(item, key, int(v) if isinstance(v, Integral) else float(v))
            for key, v in computed.items()
        ]
        if not show:
            return
        html = _findings_html(findings)
        if len(findings) > _ROWS_IN_SIGHT:
            notable = [f for f in findings if f.verdict not in (AGREES, SHOWN)]
            html = f"<details><summary>All {len(findings)} numbers</summary>{html}</details>"
            html = (_findings_html(notable) if notable else "") + html
        counts = tally_text(findings)
        _show_html(f"<p><b>Printed beside computed.</b> {counts}</p>{html}", counts)

    def printed(self, item: str) -> dict[str, str]:
        """An item's numbers as the paper prints them, by key, to be shown beside ours."""
        return {f.key: f.printed for f in self._comparison.findings.values() if f.item == item}

    def claim(self, key: str, holds: bool, found: str) -> None:
        """Judge a claim of ``claims.csv``: whether it ``holds``, and what was ``found``."""
        finding = self._comparison.claim(key, bool(holds), found)
        html = (
            f"<p><b>The paper's claim:</b> {escape(finding.printed)}<br>"
            f"<b>Found:</b> {escape(found)}<br>"
            f"<b>Verdict:</b> {finding.verdict}. {escape(finding.note)}</p>"
        )
        _show_html(html, f"{key}: {finding.verdict}")

    def finish(self) -> None:
        """Store the findings for the report and show their tally. Call it after the last item."""
        findings = list(self._comparison.findings.values())
        self._store_data("comparison", pd.DataFrame(map(asdict, findings)))
        self._store_data("captions", pd.DataFrame(self._captions.items(), columns=["item", "text"]))
        notable = [f for f in findings if f.verdict not in (AGREES, SHOWN)]
        counts = tally_text(findings)
        html = f"<p><b>All {len(findings)} printed numbers and claims.</b> {counts}</p>"
        _show_html(html + (_findings_html(notable) if notable else ""), counts)

    def answer(self, result: Result) -> None:
        """Show the answer to the reader's own case, and leave it where ``qlib sweep`` looks."""
        # As text, since a notebook's JSON cannot hold NaN or infinity.
        display(result, metadata={"qlib_answer": json.dumps(result.summary())})


def _has_labels(data: pd.DataFrame) -> bool:
    return any(name is not None for name in data.index.names) or data.index.dtype.kind != "i"


def _show_html(html: str, plain: str) -> None:
    display({"text/html": html, "text/plain": plain}, raw=True)


def _table_html(data: pd.DataFrame, digits: int) -> str:
    return data.to_html(
        index=_has_labels(data), border=0, na_rep="", float_format=f"{{:.{digits}g}}".format
    )


def _findings_html(findings: list[Finding]) -> str:
    table = pd.DataFrame(map(asdict, findings))
    unused = [] if table["item"].nunique() > 1 else ["item"]
    return _table_html(table.drop(columns=unused + ([] if any(table["note"]) else ["note"])), 6)
