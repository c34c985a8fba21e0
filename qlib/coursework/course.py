"""``qlib coursework``: an nbgrader course folder, with a notebook for each student and a key."""

import copy
import json
import os
import shutil
import subprocess
import sys
import sysconfig
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import nbformat
from nbformat import NotebookNode

from qlib import __version__
from qlib.core.errors import InputError, QlibError
from qlib.core.files import write_unless_edited
from qlib.core.progress import progress
from qlib.coursework.case import fingerprints_of
from qlib.coursework.draws import draw
from qlib.coursework.key import FORMAT, key_path, read_key, write_key
from qlib.coursework.roster import Student, read_roster
from qlib.papers import NOTEBOOKS, find_notebook, paper_name

_CONFIG = b"""\
c = get_config()  # noqa: F821
c.CourseDirectory.course_id = "queues"
# The first solve on a machine compiles its kernels, which can pass nbgrader's 30 seconds.
c.Execute.timeout = 180
"""


def set_coursework(notebook: str, roster: Path, seed: int, out: Path) -> str:
    """Set the assignment in ``out``, or add students to it, and say what was done."""
    if find_spec("nbgrader") is None:
        raise QlibError("coursework needs nbgrader: in the checkout, pip install -e '.[teach]'")
    assignment = paper_name(notebook)
    students = read_roster(roster)
    master = out / "source" / assignment / f"{assignment}.ipynb"
    source = _source(notebook, assignment, master)
    path = key_path(out, assignment)
    key = _extended_key(path, assignment, seed, students)

    write_unless_edited(out / "nbgrader_config.py", _CONFIG)
    write_unless_edited(master, source)
    blank = _without_solutions(out, assignment)
    # The key comes first: no notebook may exist that cannot be graded.
    write_key(path, key)
    report = [
        f"Students: {len(students)}. Hand out only their folders in {out / 'students'}",
        f"The answer key is {path.with_suffix('.csv')}",
    ]
    for student in students:
        handout = out / "students" / student.id / assignment / master.name
        content = nbformat.writes(_personal(blank, student.id, key["students"][student.id])) + "\n"
        if not write_unless_edited(handout, content.encode()):
            report.append(f"{handout} differs from a new copy and was kept; delete it to renew it.")
    return "\n".join(report)


def _source(notebook: str, assignment: str, master: Path) -> bytes:
    """The assignment with its solutions: the given file, else the course's copy, else ours."""
    given = find_notebook(notebook)
    if given.parent != NOTEBOOKS and _is_assignment(given):
        if master.exists() and master.read_bytes() != given.read_bytes():
            raise InputError(
                f"{master} exists and differs from {given}: edit that copy, or delete it first"
            )
        return given.read_bytes()
    chosen = master if master.exists() else NOTEBOOKS / "coursework" / master.name
    if not _is_assignment(chosen):
        raise InputError(f"{chosen} has no cells in nbgrader's format")
    return chosen.read_bytes()


def _is_assignment(path: Path) -> bool:
    try:
        cells = nbformat.read(path, 4).cells
    except (ValueError, nbformat.ValidationError) as error:
        raise InputError(f"{path} is not a notebook: {error}") from None
    if not any("nbgrader" in cell.metadata for cell in cells):
        return False
    holders = [cell for cell in cells if _holds_case(cell)]
    # nbgrader would put the sample's numbers back into a locked cell before grading.
    if len(holders) != 1 or holders[0].metadata.get("nbgrader", {}).get("locked"):
        raise InputError(f"{path} must have one cell tagged 'case', not locked by nbgrader")
    return True


def _holds_case(cell: NotebookNode) -> bool:
    return "case" in cell.metadata.get("tags", [])


def _extended_key(path: Path, assignment: str, seed: int, roster: list[Student]) -> dict[str, Any]:
    """Students already in the key keep their entry, even if they have left the roster."""
    new = {"format": FORMAT, "qlib": __version__, "assignment": assignment, "seed": seed}
    key: dict[str, Any] = read_key(path) if path.exists() else new | {"students": {}}
    if key["seed"] != seed:
        raise InputError(
            f"{path} was made with --seed {key['seed']}, and grading needs it: "
            f"use that seed, or another --out for --seed {seed}"
        )
    spellings = {student.casefold(): student for student in key["students"]}
    with progress("drawing cases", len(roster), "student") as bar:
        for student in roster:
            if (known := spellings.get(student.id.casefold(), student.id)) != student.id:
                raise InputError(f"the roster has {student.id!r}, but {path} spells it {known!r}")
            if student.id not in key["students"]:
                parameters, answers = draw(assignment, seed, student.id)
                key["students"][student.id] = {"parameters": parameters, "answers": answers}
            key["students"][student.id]["name"] = student.name
            bar.update(1)
    return key


def _without_solutions(out: Path, assignment: str) -> NotebookNode:
    """Let nbgrader record the tests in its gradebook, and clear the solutions and hidden tests."""
    command = [sys.executable, "-m", "nbgrader", "generate_assignment", assignment, "--force"]
    # nbgrader calls alembic by name, and our environment may not be the active one.
    path = os.pathsep.join([sysconfig.get_path("scripts"), os.environ.get("PATH", "")])
    environment = os.environ | {"PATH": path}
    run = subprocess.run(command, cwd=out, env=environment, capture_output=True, text=True)
    release = out / "release" / assignment
    if run.returncode != 0 or not release.is_dir():
        raise QlibError(f"nbgrader could not generate the assignment:\n{run.stderr}")
    blank = nbformat.read(release / f"{assignment}.ipynb", 4)
    # That copy has the sample's numbers: handed out by mistake, it would cost everyone marks.
    shutil.rmtree(release)
    if not any(release.parent.iterdir()):
        release.parent.rmdir()
    return blank


def case_source(student: str, parameters: dict[str, Any], answers: dict[str, float]) -> str:
    """The cell that gives a student their numbers."""
    hashes = fingerprints_of(parameters, answers)
    lines = [
        f"# The case of {student}. It is graded against the instructor's copy.",
        "case = Case(",
    ]
    lines += [f"    {name}={value!r}," for name, value in parameters.items()]
    lines += ["    fingerprints={"]
    lines += [f"        {json.dumps(name)}: {json.dumps(value)}," for name, value in hashes.items()]
    return "\n".join([*lines, "    },", ")"])


def _personal(blank: NotebookNode, student: str, entry: dict[str, Any]) -> NotebookNode:
    notebook = copy.deepcopy(blank)
    cell = next(filter(_holds_case, notebook.cells))
    cell.source = case_source(student, entry["parameters"], entry["answers"])
    cell.metadata.update(editable=False, deletable=False)
    return notebook
