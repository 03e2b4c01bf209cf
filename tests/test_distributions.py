"""What users install: both distributions, built and run outside the checkout, and what they ask of other systems."""

import json
import os
import re
import shutil
import subprocess
import sys
import sysconfig
import tomllib
import zipfile
from pathlib import Path

import pytest
from packaging.requirements import Requirement

from scalestat.backends.spark.shipping import LIBRARIES

ROOT = Path(__file__).parents[1]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
README = (ROOT / "README.md").read_text(encoding="utf-8")
FOLDERS = {"scalestat": "", "scalestat-skinny": "skinny"}
EXTRAS = ("databases", "examples", "lakes", "surveys")
UV = Path(sysconfig.get_path("scripts"), "uv")


def lower_bounds(entries):
    requirements = map(Requirement, entries)
    return {one.name: bound.version for one in requirements for bound in one.specifier if bound.operator == ">="}


def test_all_that_users_install_has_a_lower_bound():
    extras = PROJECT["optional-dependencies"]
    entries = PROJECT["dependencies"] + [entry for extra in (*EXTRAS, "cuda") for entry in extras[extra]]
    assert lower_bounds(entries).keys() == {Requirement(entry).name for entry in entries}


def test_executors_are_held_to_the_same_bounds():
    bounds = lower_bounds(PROJECT["dependencies"])
    assert {name: tuple(map(int, bounds[name].split(".")[:2])) for name in LIBRARIES} == LIBRARIES


def test_no_advice_installs_our_names_from_an_index():
    """Neither name is ours on PyPI."""
    by_name = re.compile(r"\bscalestat(-skinny)?\[[\w,]+\](?! @)|install ['\"`]?scalestat(?![\w\[\],-]* @)")
    files = [ROOT / "README.md", *ROOT.glob("docs/**/*.md"), *ROOT.glob("scalestat/**/*.py")]
    assert [path.name for path in files if by_name.search(path.read_text(encoding="utf-8"))] == []


def call(*command, cwd, code=0):
    environment = {key: value for key, value in os.environ.items() if key not in ("PYTHONPATH", "VIRTUAL_ENV")}
    done = subprocess.run(command, cwd=cwd, env=environment, capture_output=True, text=True)
    assert done.returncode == code, done.stderr
    return done.stderr if code else done.stdout


@pytest.fixture(scope="module")
def clone(tmp_path_factory):
    """A repository of the files as they are now, committed or not."""
    folder = tmp_path_factory.mktemp("clone")
    for name in call("git", "ls-files", "--cached", "--others", "--exclude-standard", cwd=ROOT).splitlines():
        if (ROOT / name).is_file():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(ROOT / name, folder / name)
    author = ("-c", "user.name=test", "-c", "user.email=test@example.org", "-c", "commit.gpgsign=false")
    for arguments in (("init",), ("add", "."), (*author, "commit", "-m", "All")):
        call("git", *arguments, cwd=folder)
    (folder / "scalestat" / "__pycache__").mkdir()
    (folder / "scalestat" / "__pycache__" / "kernel.nbi").touch()
    return folder


def built_wheel(source, folder):
    """By way of a source distribution, which so is tested too."""
    call(UV, "build", source, "--out-dir", folder, cwd=source)
    (wheel,) = folder.glob("*.whl")
    with zipfile.ZipFile(wheel) as archive:
        names = archive.namelist()
        metadata = archive.read(next(name for name in names if name.endswith("METADATA"))).decode()
    assert {"scalestat/py.typed", "scalestat/output/page.html"} <= set(names)
    assert any(name.endswith("LICENSE") for name in names) and not any("__pycache__" in name for name in names)
    assert "Requires-Dist: scalestat" not in metadata
    return wheel


def readme_block(language):
    return next(text for tag, text in re.findall(r"^```(\w*)\n(.*?)^```", README, re.M | re.S) if tag == language)


@pytest.mark.platforms
@pytest.mark.parametrize("origin", ["wheel", "git"])
@pytest.mark.parametrize("name", FOLDERS)
def test_an_installation_runs_the_readme(name, origin, clone, tmp_path):
    import rdatasets

    if origin == "wheel":
        wanted = built_wheel(clone / FOLDERS[name], tmp_path / "dist")
    else:
        wanted = f"{name} @ git+{clone.as_uri()}" + f"#subdirectory={FOLDERS[name]}" * bool(FOLDERS[name])
    call(UV, "venv", "--python", sys.executable, "env", cwd=tmp_path)
    call(UV, "pip", "install", "--python", "env", "--constraint", clone / "requirements.lock", wanted, cwd=tmp_path)
    installed = json.loads(call(UV, "pip", "list", "--python", "env", "--format", "json", cwd=tmp_path))
    heavy = {"tensorflow", "pyspark"}
    assert {one["name"] for one in installed} & {*FOLDERS, *heavy} == ({name} if FOLDERS[name] else {name, *heavy})

    scripts = tmp_path / "env" / ("Scripts" if sys.platform == "win32" else "bin")
    (tmp_path / "specs" / "data").mkdir(parents=True)
    rdatasets.data("AER", "HMDA").to_csv(tmp_path / "specs" / "data" / "hmda.csv", index=False)
    (tmp_path / "specs" / "hmda.yaml").write_text(readme_block("yaml"))
    run = (scripts / "scalestat", "run", "specs/hmda.yaml")
    script = f"import scalestat\n{readme_block('python')}print(fit.summary())"
    for printed in (call(*run, cwd=tmp_path), call(scripts / "python", "-c", script, cwd=tmp_path)):
        assert set(readme_block("").splitlines()) <= set(printed.splitlines())
    assert (tmp_path / "specs" / "out" / "hmda" / "report.html").is_file()

    if FOLDERS[name]:
        for setting, package in [
            ("backend=tensorflow", "tensorflow"),
            ("backend=spark", "pyspark"),
            ("model.solver.method=adam", "tensorflow"),  # here and below, `auto` makes the choice
            ("spark.master=local[1]", "pyspark"),
        ]:
            assert re.search(f"pip install ['\"]?{package}", call(*run, "--set", setting, cwd=tmp_path, code=5))
    shutil.rmtree(tmp_path / "env")


@pytest.mark.platforms
@pytest.mark.parametrize("system", ["x86_64-pc-windows-msvc", "aarch64-apple-darwin", "x86_64-apple-darwin"])
def test_other_systems_need_no_compiler(system):
    """PySpark comes only as source, but is pure Python."""
    resolve = (UV, "pip", "compile", "--python-platform", system, "--only-binary", ":all:", "--no-binary", "pyspark")
    solution = call(*resolve, "pyproject.toml", *(f"--extra={extra}" for extra in EXTRAS), cwd=ROOT)
    assert ("\ntensorflow==" in solution) == (system != "x86_64-apple-darwin")
    call(*resolve, "requirements.lock", cwd=ROOT)
