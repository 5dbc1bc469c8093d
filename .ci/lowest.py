"""Print a pin for the lowest version that is allowed of each direct dependency."""

import re
import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
extras = project["optional-dependencies"]
tested = re.search(r"\[(.*)]", extras["test"][0])[1].split(",")
for requirement in [*project["dependencies"], *(line for name in tested for line in extras[name])]:
    print("==".join(re.match(r"([\w-]+)>=([\d.]+)", requirement).groups()), end=" ")
