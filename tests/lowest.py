"""Print each dependency, pinned to its lower bound. It runs before anything is installed."""

import re
from pathlib import Path

if __name__ == "__main__":
    project = (Path(__file__).parents[1] / "pyproject.toml").read_text("utf-8")
    listed = re.search(r"^dependencies = \[(.*?)^\]", project, re.DOTALL | re.MULTILINE)[1]
    print(*(requirement.replace(">=", "==") for requirement in re.findall(r'"(.+)"', listed)), sep="\n")
