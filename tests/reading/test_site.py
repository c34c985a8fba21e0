import subprocess
import sys
from pathlib import Path

import pytest

from qlib.papers import PAPERS

ROOT = Path(__file__).parents[2]
pytestmark = pytest.mark.xdist_group("site")


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    out = tmp_path_factory.mktemp("site")
    command = [sys.executable, ROOT / "docs/site/build.py", out]
    run = subprocess.run(command, capture_output=True, text=True, check=False)
    assert run.returncode == 0, run.stderr
    return out


def test_the_site_has_the_report_the_gallery_and_the_reference(site):
    def text(page):
        return (site / f"{page}.html").read_text(encoding="utf-8")

    assert "known misprint" in text("data/results/report")
    assert text("gallery").count("<img") == len(list(ROOT.glob("figures/*/*.png")))
    assert 'id="qlib.priority.PriorityQueue.kotiah_bounds"' in text("api")


def test_every_equation_renders_with_no_network(site, page):
    requests = []
    page.on("request", lambda request: requests.append(request.url))
    for name in PAPERS:
        page.goto((site / "notebooks" / f"{name}.html").as_uri())
        page.evaluate("MathJax.startup.promise")
        assert page.locator("mjx-container").count() == page.locator(".math").count() > 20
        assert page.locator("mjx-merror").all_text_contents() == [], name
    assert [url for url in requests if not url.startswith(("file:", "data:"))] == []
