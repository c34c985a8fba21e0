"""The whole round, with the real nbgrader: set, hand in, grade."""

import subprocess
import sys
from pathlib import Path

import nbformat
import pytest
from nbgrader.api import Gradebook
from references.guide import run_page

from qlib.cli import main
from qlib.papers import NOTEBOOKS, PAPERS

OVERFLOW = "03_overflow_decomposition"


def grade_id(cell):
    return cell.metadata.get("nbgrader", {}).get("grade_id")


class Course:
    def __init__(self, folder, name, *students):
        self.folder, self.name = folder, name
        roster = folder / "roster.csv"
        roster.write_text("\n".join(["id", *students]))
        assert (
            main(["coursework", name, f"--students={roster}", "--seed=1", f"--out={folder}"]) == 0
        )

    def path(self, stage, student):
        return self.folder / stage / student / self.name / f"{self.name}.ipynb"

    def handout(self, student):
        return nbformat.read(self.path("students", student), 4)

    def solved(self, student, mistake=("", "")):
        """The student's own notebook, with the model solutions typed in."""
        master = nbformat.read(NOTEBOOKS / "coursework" / f"{self.name}.ipynb", 4)
        solutions = {grade_id(cell): cell.source for cell in master.cells}
        notebook = self.handout(student)
        for cell in notebook.cells:
            if cell.metadata.get("nbgrader", {}).get("solution"):
                cell.source = solutions[grade_id(cell)].replace(*mistake)
        return notebook

    def lost_marks(self, **submissions):
        """For each student: their mark, and the exercises on which they lost any."""
        for student, notebook in submissions.items():
            self.path("submitted", student).parent.mkdir(parents=True)
            nbformat.write(notebook, self.path("submitted", student))
        command = [sys.executable, "-m", "nbgrader", "autograde", self.name]
        subprocess.run(command, cwd=self.folder, check=True, capture_output=True)
        with Gradebook(f"sqlite:///{self.folder / 'gradebook.db'}") as book:
            graded = [book.find_submission(self.name, student) for student in submissions]
            assert {work.max_score for work in graded} == {20}
            return [
                (work.score, {g.name for g in work.notebooks[0].grades if g.score < g.max_score})
                for work in graded
            ]


@pytest.mark.parametrize("name", PAPERS)
def test_model_solution_untouched_and_service_counted_as_waiting(tmp_path, name):
    course = Course(tmp_path, name, "right", "idle", "slips")
    handout = nbformat.writes(course.handout("right"))
    assert not [secret for secret in ("SOLUTION", "HIDDEN", "official") if secret in handout]
    slip = (" - mean_service", "")
    if name.startswith("04"):
        slip = ("solve().mean_wait[0]", "solve().mean_wait[0] + 1 / case.service_rates[0]")
    right, idle, slips = course.lost_marks(
        right=course.solved("right"),
        idle=course.handout("idle"),
        slips=course.solved("slips", slip),
    )
    assert right == (20, set())
    assert idle[0] == 0
    assert len(idle[1]) >= 5
    # In the polling assignment the second wait is deduced from the first.
    assert slips == ((15, {"wait", "conservation"}) if name.startswith("05") else (17, {"wait"}))


def test_another_students_numbers_lose_the_marks_for_ones_own_case(tmp_path):
    course = Course(tmp_path, OVERFLOW, "author", "copier")
    [(_, lost)] = course.lost_marks(copier=course.solved("author"))
    # Whether a copied design meets one's own target is a matter of luck.
    assert lost - {"design"} == {"loss", "wait"}


def test_the_guide_works_as_written(tmp_path):
    run_page(Path(__file__).parents[2] / "docs/teaching.md", tmp_path)
    assert (tmp_path / "edited-course/students/s002" / OVERFLOW / f"{OVERFLOW}.ipynb").exists()
