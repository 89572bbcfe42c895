"""Running what the manual's pages show."""

import re
import shutil
from pathlib import Path

from lleest.cli import main

ROOT = Path(__file__).parent.parent
DOCS = ROOT / "docs"
PAGES = [ROOT / "README.md", *sorted(DOCS.rglob("*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text("utf-8"), re.DOTALL)


def commands(page):
    lines = "".join(blocks(page, "sh")).splitlines()
    return [line.split("#")[0].split()[1:] for line in lines if line.startswith("lleest ")]


def run_commands(page):
    """In the working folder, with the page's model files and the tables beside it."""
    for text in blocks(page, "toml"):
        Path(re.match(r"# (\S+\.toml)", text)[1]).write_text(text, "utf-8")
    for table in page.parent.glob("*.csv"):
        shutil.copy(table, ".")
    shutil.copytree(ROOT / "lleest/datasets", "lleest/datasets")
    for command in commands(page):
        assert main(command) == 0, command
