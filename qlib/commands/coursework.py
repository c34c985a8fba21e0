"""``qlib coursework``."""

from argparse import Namespace
from pathlib import Path
from typing import Any


def register(commands: Any) -> None:
    summary = "give each student an assignment with their own numbers, to be graded by nbgrader"
    parser = commands.add_parser("coursework", help=summary, description=summary)
    parser.add_argument(
        "notebook",
        metavar="NOTEBOOK",
        help="a name or number, or the path of your edited assignment",
    )
    parser.add_argument(
        "--students",
        type=Path,
        required=True,
        metavar="ROSTER",
        help="a CSV, TSV or xlsx file with a column id, and perhaps name and email",
    )
    parser.add_argument(
        "--seed", type=int, required=True, metavar="N", help="decides everyone's numbers"
    )
    parser.add_argument(
        "--out", type=Path, required=True, metavar="DIR", help="the nbgrader course folder"
    )
    parser.set_defaults(run=run)


def run(arguments: Namespace) -> int:
    from qlib.coursework.course import set_coursework

    print(set_coursework(arguments.notebook, arguments.students, arguments.seed, arguments.out))
    return 0
