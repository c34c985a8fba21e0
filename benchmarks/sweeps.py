"""A sweep of 10,000 small cases, beside a script that only solves them.

``python -m benchmarks.sweeps kernels`` runs 100 notebooks at once instead (it needs about 12 GB).
"""

import csv
import json
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

from benchmarks.harness import Row, best_time

_CASES = 10_000
# The quickest solves that qlib has, so that the sweep's own cost shows most.
_BARE = """
import json, sys, time
from qlib import RetrialQueue

def solve(i):
    return RetrialQueue(arrival_rate=(i + 1) / 10_000, service_rate=1.0, retrial_rate=0.5,
                        primary_capacity=1 + i % 10, orbit_capacity=i % 7).solve()

solve(0)
start = time.perf_counter()
losses = [solve(i).loss_probability for i in range(int(sys.argv[1]))]
print(json.dumps([time.perf_counter() - start, losses]))
"""
_WAIT_FOR_ALL = """
import json, os, time
open(os.path.join({folder!r}, str(x)), "w").close()
while len(os.listdir({folder!r})) < {count}:
    time.sleep(1)
display(x, metadata={{"qlib_answer": json.dumps(dict(echo=x))}})
"""


def _write_grid(path: Path, cases: int) -> None:
    header = "arrival_rate,service_rate,retrial_rate,primary_capacity,orbit_capacity\n"
    lines = (f"{(i + 1) / 10_000},1,0.5,{1 + i % 10},{i % 7}\n" for i in range(cases))
    path.write_text(header + "".join(lines))


def _sweep(cases: int, folder: Path) -> Path:
    grid, out = folder / f"{cases}.csv", Path(tempfile.mkdtemp(dir=folder))
    if not grid.exists():
        _write_grid(grid, cases)
    command = [sys.executable, "-m", "qlib", "sweep", "retrial", str(grid), "--out", str(out)]
    subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
    return out / "results.csv"


def _losses(results: Path) -> list[float]:
    with results.open() as file:
        return [float(row["loss_probability"]) for row in csv.DictReader(file)]


def _bare(cases: int) -> tuple[float, list[float]]:
    run = subprocess.run([sys.executable, "-c", _BARE, str(cases)], check=True, capture_output=True)
    return json.loads(run.stdout)


def rows() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        assert _losses(_sweep(_CASES, folder)) == _bare(_CASES)[1]
        solves = min(_bare(_CASES)[0] for _ in range(5))
        script = best_time(lambda: _bare(_CASES), budget=6)
        whole = best_time(lambda: _sweep(_CASES, folder), budget=8)
        start_up = best_time(lambda: _sweep(2, folder), budget=6)
    shared = {"target": 2, "at_most": True, "agreement": "every digit"}
    yield Row(
        work="A sweep of 10,000 small cases, less its start-up (a sweep of two)",
        baseline="the bare solves, in a loop",
        baseline_seconds=solves,
        our_seconds=whole - start_up,
        **shared,
    )
    yield Row(
        work="The same sweep, as a whole command",
        baseline="a script of that loop, start-up included",
        baseline_seconds=script,
        our_seconds=whole,
        **shared,
    )


def kernels(count: int = 100) -> None:
    """No kernel answers until all are up. A collision would fail a case, or swap two answers."""
    import nbformat

    from qlib import sweep

    with tempfile.TemporaryDirectory() as scratch:
        work = _WAIT_FOR_ALL.format(folder=tempfile.mkdtemp(dir=scratch), count=count)
        cells = [nbformat.v4.new_code_cell(source) for source in ("x = -1", work)]
        cells[0].metadata.tags = ["parameters"]
        metadata = {"kernelspec": {"name": "python3", "display_name": "", "language": "python"}}
        path = Path(scratch, "together.ipynb")
        nbformat.write(nbformat.v4.new_notebook(cells=cells, metadata=metadata), path)
        frame = sweep(path, {"x": range(count)}, workers=count, timeout=1800)
    assert set(frame.status) == {"ok"}, set(frame.message)
    assert list(frame.echo) == list(range(count))
    print(f"{count} notebooks ran at once, and each gave its own case's answer.")


if __name__ == "__main__":
    if sys.argv[1:] == ["kernels"]:
        kernels()
    else:
        for row in rows():
            print(
                f"{row.work}: {row.our_seconds:.2f} s; {row.baseline}: {row.baseline_seconds:.2f} s"
            )
