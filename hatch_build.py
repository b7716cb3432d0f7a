"""Compile the CPU kernels into the wheel. With no working compiler, leave them out."""

import contextlib
import os
import runpy
import shutil
import tempfile
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface

_FOLDER = "jaxmono/kernels/cpu/built"


class KernelsHook(BuildHookInterface):
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        builder = runpy.run_path(str(Path(self.root, "jaxmono/kernels/cpu/build.py")))
        strict = os.environ.get("JAXMONO_STRICT_BUILD") == "1"
        self._scratch = tempfile.TemporaryDirectory()
        folder = Path(self._scratch.name)
        for error in builder["build"](folder, strict):
            if strict:
                raise error
            self.app.display_warning(f"A build of jaxmono's kernels is left out: {error}")
        # Python that is started in the checkout imports from there, whatever was installed.
        with contextlib.suppress(OSError):
            shutil.rmtree(Path(self.root, _FOLDER), ignore_errors=True)
            # Another install from this checkout may have made the folder again.
            shutil.copytree(folder, Path(self.root, _FOLDER), dirs_exist_ok=True)
        if version != "editable" and any(folder.iterdir()):
            build_data["force_include"][str(folder)] = _FOLDER
            # The libraries use no part of Python, so one wheel serves every interpreter.
            system, _ = builder["platform_of_wheel"]()
            build_data.update(pure_python=False, tag=f"py3-none-{system}")

    def finalize(self, version: str, build_data: dict[str, Any], artifact_path: str) -> None:
        self._scratch.cleanup()
