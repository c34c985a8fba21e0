"""Runs the shell blocks of a docs page, as a reader would type them."""

import os
import re
import subprocess
import sys
from pathlib import Path


def shell_blocks(page):
    """The ``sh`` and ``console`` blocks, but for those just after ``<!-- not run: why -->``."""
    pattern = r"^(<!-- not run.*?-->\s*)?^```(sh|bash|console)\n(.*?)^```"
    found = re.findall(pattern, Path(page).read_text(encoding="utf-8"), re.M | re.S)
    return [(kind, text) for skipped, kind, text in found if not skipped]


def run_page(page, folder, replace=None, timeout=600):
    """Run each block in ``folder``, in a shell of its own, and return what each one printed.

    Every command must succeed. In a ``console`` block the commands follow ``$ ``, and each other
    line must be in their output, with ``...`` standing for anything. ``replace`` maps text of the
    page, such as an address, to what the test puts in its place.
    """
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    printed = []
    for kind, text in shell_blocks(page):
        for old, new in (replace or {}).items():
            text = text.replace(old, new)
        script, expected = text, []
        if kind == "console":
            command = r"^\$ ((?:.*\\\n)*.*\n)"
            script = "".join(re.findall(command, text, re.M))
            expected = re.sub(command, "", text, flags=re.M).splitlines()
        run = subprocess.run(
            ["bash", "-e", "-o", "pipefail", "-c", script],
            cwd=folder,
            env=os.environ | {"PATH": path},
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            timeout=timeout,
            check=False,
        )
        assert run.returncode == 0, f"{script}\n{run.stdout}"
        for line in expected:
            pattern = ".*".join(map(re.escape, line.strip().split("...")))
            assert re.search(pattern, run.stdout), f"{line!r} is not in:\n{run.stdout}"
        printed.append(run.stdout)
    assert printed, f"{page} has no commands"
    return printed
