"""The plots and tables of the README and the tutorial, from the code on those pages."""

import contextlib
import re

import common
import reporting

ROOT = common.HERE.parent


def run(page, folder):
    names = {"__name__": "page"}
    with contextlib.chdir(folder), common.noting_warnings(page.name):
        for code in re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.M | re.S):
            exec(compile(code, page.name, "exec"), names)
    return names


def main():
    args = common.arguments(__doc__)
    run(ROOT / "README.md", args.out)
    names = run(ROOT / "docs" / "tutorial.md", args.out)
    reporting.table(args, "tutorial-parameters", names["best"].summary().reset_index())
    scores = names["checked"].to_dataframe().reset_index()
    reporting.table(
        args, "tutorial-scores", scores, ["lead", "rmse", "persistence_rmse", "coverage"]
    )


if __name__ == "__main__":
    main()
