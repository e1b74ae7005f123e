"""Where the modules that released pickles name have gone."""

import importlib
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

MOVED = {
    "estimators.adapters": "wrappers.adapters",
    "estimators.arima": "models.arima",
    "estimators.bank": "wrappers.bank",
    "estimators.factor": "models.factor",
    "estimators.kalman": "models.kalman",
    "estimators.nowcaster": "wrappers.nowcaster",
    "estimators.results": "stream.results",
    "estimators.rls": "models.rls",
    "estimators.varma": "models.varma",
    "estimators.warm": "registry",
    "fitting.news": "statespace.news",
    "fitting.report": "models.arima.fit_report",
    "io.reader": "io.tables.reader",
    "io.times": "io.tables.times",
    "models.hessenberg": "models.kalman",
    "models.statespace": "statespace.description",
}
_GONE = {"estimators", "fitting"}  # folders


class _Finder:
    """Python asks it last, so only for a module that is not there."""

    def find_spec(self, name: str, *_: Any) -> ModuleSpec | None:
        package, _dot, old = name.partition(".")
        if package != __package__ or old not in MOVED and old not in _GONE:
            return None
        return ModuleSpec(name, self, is_package=old in _GONE)  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        if new := MOVED.get(module.__name__.partition(".")[2]):
            names = vars(importlib.import_module(f".{new}", __package__))
            vars(module).update({name: value for name, value in names.items() if not name.startswith("_")})


def install() -> None:
    sys.meta_path.append(_Finder())
