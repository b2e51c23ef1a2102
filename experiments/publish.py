"""Copy the experiments' tables and figures from results/ into the docs.

A page asks for the table NAME of SCRIPT.py with the lines `<!-- table: SCRIPT/NAME -->` and
`<!-- end of table -->`. A figure is copied if a page shows one of its name.
"""

import argparse
import re
import shutil
from pathlib import Path

ROOT = Path(__file__).parents[1]
TABLE = re.compile(r"^<!-- table: (\S+) -->\n(.*?)^<!-- end of table -->", re.MULTILINE | re.DOTALL)


def publish(results: Path, docs: Path) -> list[str]:
    """Return the tables that `results` lacks. They stay as they are."""
    missing, shown = [], set()

    def renewed(found: re.Match[str]) -> str:
        file = results / f"{found[1]}.md"
        if not file.exists():
            missing.append(found[1])
            return found[0]
        return f"<!-- table: {found[1]} -->\n\n{file.read_text('utf-8')}\n<!-- end of table -->"

    for page in sorted(docs.rglob("*.md")):
        text = TABLE.sub(renewed, page.read_text("utf-8"))
        page.write_text(text, "utf-8")
    for page in *docs.rglob("*.md"), *docs.parent.glob("README.md"):
        shown.update(re.findall(r"images/([\w-]+\.png)", page.read_text("utf-8")))
    for figure in results.glob("*/*.png"):
        if figure.name in shown:
            shutil.copyfile(figure, docs / "images" / figure.name)
    return missing


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("results", nargs="?", type=Path, default=Path("results"))
    if missing := publish(parser.parse_args().results, ROOT / "docs"):
        print("These tables have no new run:", *missing)
