"""Adds the client's files from ``service/isosketch`` to a wheel or a source distribution."""

from pathlib import Path

from hatchling.builders.hooks.plugin.interface import BuildHookInterface


class ClientFiles(BuildHookInterface):
    def initialize(self, version, build_data):
        root = Path(self.root)
        if (root / "PKG-INFO").exists():  # A source distribution already holds the files.
            return
        for name in self.config["files"]:
            source = root.parents[1] / "service/isosketch" / name
            build_data["force_include"][str(source)] = f"isosketch/{name}"
