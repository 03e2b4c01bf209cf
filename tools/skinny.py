"""Print skinny/pyproject.toml: the same package without TensorFlow and PySpark among its dependencies."""

import json
import tomllib
from pathlib import Path

HEAVY = ("tensorflow", "pyspark")
EXTRAS = ("databases", "lakes", "examples", "surveys")


def _array(name: str, entries: list[str]) -> str:
    return f"{name} = [\n" + "".join(f"    {json.dumps(entry)},\n" for entry in entries) + "]"


def text() -> str:
    project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
    lines = [
        "# Written by `python -m tools.skinny > skinny/pyproject.toml`.",
        '[build-system]\nrequires = ["hatchling"]\nbuild-backend = "hatchling.build"\n',
        '[project]\nname = "scalestat-skinny"',
        *(f"{key} = {json.dumps(project[key])}" for key in ("version", "description", "requires-python", "license")),
        _array("dependencies", [entry for entry in project["dependencies"] if not entry.startswith(HEAVY)]),
        "\n[project.optional-dependencies]",
        *(_array(extra, project["optional-dependencies"][extra]) for extra in EXTRAS),
        f'\n[project.scripts]\nscalestat = "{project["scripts"]["scalestat"]}"\n',
        "[tool.hatch.build.targets.wheel]\nbypass-selection = true\n",
        "[tool.hatch.build.hooks.custom]  # hatch_build.py",
    ]
    return "\n".join(lines) + "\n"


if __name__ == "__main__":
    print(text(), end="")
