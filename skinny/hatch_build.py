"""Takes the package from the checkout above, or from beside this file in a source distribution."""

from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface


class SharedSource(BuildHookInterface):
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        here = Path(self.root)
        root = here if (here / "scalestat").is_dir() else here.parent
        for path in sorted((root / "scalestat").rglob("*")):
            if path.is_file() and "__pycache__" not in path.parts[len(root.parts) :]:
                build_data["force_include"][str(path)] = path.relative_to(root).as_posix()
