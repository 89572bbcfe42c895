import re
import shutil
from pathlib import Path

import pytest

import lleest
from lleest.cli import main
from lleest.statement.status import Cause

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.parametrize(
    "page", [page for page in PAGES if "```python" in page.read_text("utf-8")], ids=lambda p: p.name
)
def test_the_code_on_a_page_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {}
    for block in re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL):
        exec(compile(block, page.name, "exec"), namespace)
    assert namespace["fit"].converged


@pytest.mark.parametrize(
    "page", [ROOT / "README.md", ROOT / "docs/command.md"], ids=lambda p: p.name
)
def test_the_commands_on_a_page_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = page.read_text("utf-8")
    Path("model.toml").write_text(re.search(r"```toml\n(.*?)```", text, re.DOTALL)[1])
    shutil.copytree(ROOT / "lleest/datasets", "lleest/datasets")
    for name, hours in (("weather.csv", range(100)), ("tomorrow.csv", range(100, 124))):
        Path(name).write_text("time,outside\n" + "".join(f"{t},{t % 24}\n" for t in hours))
    commands = re.findall(r"^lleest ((?:fit|simulate|forecast) .*)", text, re.M)
    assert [main(command.split()) for command in commands] == [0] * max(len(commands), 2)


def test_every_public_name_is_in_the_reference():
    text = (ROOT / "docs/reference.md").read_text("utf-8")
    assert [name for name in lleest.__all__ if not re.search(rf"`{name}\b", text)] == []


def test_links_lead_to_files():
    for page in PAGES:
        for target in re.findall(r"\]\(([^)#:]+)[#)]", page.read_text("utf-8")):
            assert (page.parent / target).exists(), f"{page.name}: {target}"


def test_every_status_is_explained():
    listed = re.findall(r"^\| `(\w+)` \|", (ROOT / "docs/statuses.md").read_text("utf-8"), re.M)
    assert listed == [cause.name.lower() for cause in Cause]
