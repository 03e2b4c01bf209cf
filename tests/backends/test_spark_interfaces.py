"""Spark Connect, and shared clusters, allow only the public DataFrame interfaces."""

import re
from pathlib import Path

import scalestat.backends.spark


def test_only_the_launcher_uses_rdds_or_the_jvm():
    private = re.compile(r"\b(_j(df|vm|sc|rdd|sparkSession)|_gateway|_active_spark_context|rdd|RDD)\b")
    files = Path(scalestat.backends.spark.__file__).parent.glob("*.py")
    assert [file.name for file in files if private.search(file.read_text())] == ["launch.py"]
