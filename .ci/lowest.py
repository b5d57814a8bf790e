"""Prints each of the package's requirements, held to the lowest release that it allows."""

import pathlib
import tomllib

project = tomllib.loads(pathlib.Path("pyproject.toml").read_text())["project"]
extras = (each for name in ("arviz", "excel", "parquet", "sbml") for each in project["optional-dependencies"][name])
print(*(each.replace(">=", "==") for each in (*project["dependencies"], *extras)), sep="\n")
