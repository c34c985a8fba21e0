"""The list of students."""

import re
from dataclasses import dataclass
from pathlib import Path

from qlib.core.errors import InputError
from qlib.inputs.tables import read_table

# In order of preference; letter case, spaces and punctuation do not count.
_ID_COLUMNS = ("student_id", "id", "student_number", "username", "login", "student", "email")
_OTHER_COLUMNS = ("name", "first_name", "last_name")
# An id becomes a folder's name, and nbgrader also puts it into glob patterns.
_SAFE_ID = re.compile(r"\w([\w.@-]{0,98}\w)?")


@dataclass(frozen=True)
class Student:
    id: str
    name: str


def read_roster(path: Path) -> list[Student]:
    table = read_table(path, _ID_COLUMNS + _OTHER_COLUMNS)
    column = next((name for name in _ID_COLUMNS if name in table.columns), None)
    if column is None:
        raise InputError(f"{path} needs a column 'id'; its columns are {', '.join(table.columns)}")
    students = []
    lines: dict[str, int] = {}
    for line, cells in table.rows:
        student = cells[column]
        place = f"{path}, line {line}, column {column!r}"
        if not _SAFE_ID.fullmatch(student):
            raise InputError(
                f"{place}: an id is made of letters, digits and _ . @ -, and starts and ends with "
                f"a letter or a digit, but this one is {student!r}"
            )
        # Some file systems do not tell Ann from ann.
        if (first := lines.setdefault(student.casefold(), line)) != line:
            raise InputError(f"{place}: the id {student!r} is on line {first} too")
        name = cells.get("name") or f"{cells.get('first_name', '')} {cells.get('last_name', '')}"
        students.append(Student(student, " ".join(name.split())))
    if not students:
        raise InputError(f"{path} has a header, but no students")
    return students
