"""Print the lowest version of each dependency that pyproject.toml allows, as pip constraints."""

import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
extras = [
    names
    for extra, names in project["optional-dependencies"].items()
    if extra not in ("dev", "bench", "docs")  # these serve the project, not its users
]
for requirement in sorted(set(sum(extras, project["dependencies"]))):
    name, lowest = requirement.split(">=")  # each must have a floor
    print(f"{name}=={lowest}")
