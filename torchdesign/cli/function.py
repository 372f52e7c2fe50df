"""A simulator named in a study file."""

import importlib
import importlib.util
import sys
from pathlib import Path
from types import ModuleType
from typing import Any

from torchdesign._checks import choice


class NamedFunction:
    """The user's Python function. It travels to workers by name, and each loads it for itself."""

    def __init__(self, name: str, folder: str, outputs: list[str]) -> None:
        self._name, self._folder, self._outputs = name, folder, outputs

    def load(self) -> None:
        home, _, attribute = self._name.rpartition(":")
        if not home or not attribute:
            raise ValueError(f"function must look like 'module:name' or 'file.py:name', not {self._name!r}.")
        file = Path(self._folder, home)
        if (folder := str(file.parent) if home.endswith(".py") else self._folder) not in sys.path:
            sys.path.insert(0, folder)
        try:
            names = vars(_load_file(file) if home.endswith(".py") else importlib.import_module(home))
        except (Exception, SystemExit) as error:
            raise ValueError(f"Cannot load the simulator from {home!r}. {type(error).__name__}: {error}") from error
        functions = {name: value for name, value in names.items() if callable(value)}
        self._function = functions[choice(f"function in {home},", attribute, functions)]

    def __getstate__(self) -> tuple[str, str, list[str]]:
        return self._name, self._folder, self._outputs

    def __setstate__(self, state: tuple[str, str, list[str]]) -> None:
        self._name, self._folder, self._outputs = state
        self.load()

    def __call__(self, x: Any) -> Any:
        y = self._function(x)
        if self._outputs and isinstance(y, dict):
            return {name: y[name] for name in self._outputs}
        if len(self._outputs) > 1:
            raise ValueError(
                f"The study lists the outputs {self._outputs}, so the function must return a dict, not {y!r}."
            )
        return {self._outputs[0]: y} if self._outputs else y


def _load_file(file: Path) -> ModuleType:
    spec = importlib.util.spec_from_file_location(f"torchdesign_simulator_{file.stem}", file)
    assert spec and spec.loader
    sys.modules[spec.name] = module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module
