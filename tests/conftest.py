import os
import re
import subprocess
import sys

import pytest
from hypothesis import HealthCheck, settings

# The tests run side by side, and BLAS threads would only fight over the cores.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

# Seeded, and with no deadline: the first example pays for compilation.
settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=40,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")


def _needs_reproduction(item):
    return "reproduced" in getattr(item, "fixturenames", ())


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Send those tests to one worker, and first: the notebooks then run once, beside the rest."""
    items.sort(key=lambda item: not _needs_reproduction(item))
    for item in filter(_needs_reproduction, items):
        item.add_marker(pytest.mark.xdist_group("reproduced"))


@pytest.fixture(scope="session")
def reproduced(request, tmp_path_factory):
    """A folder made by a real ``qlib reproduce``.

    When only files like test_04.py ask for it, only their notebooks run.
    """
    files = {item.path.stem for item in request.session.items if _needs_reproduction(item)}
    single = all(re.fullmatch(r"test_\d\d", name) for name in files)
    notebooks = sorted(name[-2:] for name in files) if single else []
    out = tmp_path_factory.mktemp("reproduced")
    command = [sys.executable, "-m", "qlib", "reproduce", *notebooks, "--out", str(out)]
    run = subprocess.run(command, capture_output=True, text=True, cwd=out, check=False)
    assert run.returncode == 0, run.stdout + run.stderr
    return out
