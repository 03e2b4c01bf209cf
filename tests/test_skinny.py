"""The distribution without TensorFlow and PySpark follows the full one."""

import tomllib
from pathlib import Path

from tools import skinny

ROOT = Path(__file__).parents[1]


def test_it_lacks_the_two_backends_and_nothing_else():
    assert (ROOT / "skinny" / "pyproject.toml").read_text() == skinny.text()
    full, lean = (
        tomllib.loads((folder / "pyproject.toml").read_text())["project"] for folder in (ROOT, ROOT / "skinny")
    )
    lacking = set(full["dependencies"]) - set(lean["dependencies"])
    assert sorted(entry.partition(">")[0] for entry in lacking) == ["pyspark[connect]", "tensorflow"]
