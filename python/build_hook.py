"""Builds the jar while a wheel is built, puts it inside, and tags the wheel for this platform.

With ROUNDEL_JAR set to a jar that is already built, neither Cargo nor Maven runs.
"""

import os
import re
import shutil
import subprocess
import sysconfig
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface

TOOLS = {"cargo": "Rust (https://rustup.rs)", "mvn": "Maven 3.8 or later and JDK 17 or later"}
STEPS = [
    ["cargo", "build", "--release", "--locked", "-p", "roundel-bridge", "--target-dir", "target"],
    ["mvn", "-B", "-q", "package", "-DskipTests", "-Dmaven.test.skip"],
]


class JarHook(BuildHookInterface[Any]):
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        root = Path(self.root)
        name = f"roundel-spark4_2.13-{self.metadata.version}.jar"
        jar = os.environ.get("ROUNDEL_JAR")
        if not jar:
            build_jar(root)
            jar = str(root / "target" / "maven" / "spark-4" / name)

        # Copied into the source tree, so that an editable install finds it too.
        jars = root / "python" / "roundel" / "jars"
        shutil.rmtree(jars, ignore_errors=True)
        jars.mkdir()
        shutil.copyfile(jar, jars / name)

        # The jar holds a native library, but nothing that depends on the Python version.
        build_data["pure_python"] = False
        build_data["tag"] = "py3-none-" + re.sub(r"[-.]", "_", sysconfig.get_platform())


def build_jar(root: Path) -> None:
    missing = [
        f"  {tool} is not on the PATH: install {source}"
        for tool, source in TOOLS.items()
        if not shutil.which(tool)
    ]
    if missing:
        raise SystemExit("\n".join(["Roundel cannot be built from source here:", *missing]))
    for step in STEPS:
        if subprocess.run(step, cwd=root).returncode != 0:
            raise SystemExit(f"`{' '.join(step)}` failed in {root}; its output is above.")
