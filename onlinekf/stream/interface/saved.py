"""What every estimator shares as a Python object: its arguments, its copies, and the description that is saved."""

import copy
import functools
import inspect
import textwrap
from collections.abc import Callable
from typing import Any, Protocol, Self, runtime_checkable

from river import base

from ... import checks

_PACKAGE = __name__.partition(".")[0] + "."


def _noting_attributes(constructor: Callable[..., None]) -> Callable[..., None]:
    """Have one of our constructors note which attributes it sets. Any others are a user's."""

    @functools.wraps(constructor)
    def noting(self: "Saved", *arguments: Any, **options: Any) -> None:
        theirs = vars(self).keys() - self._own
        constructor(self, *arguments, **options)
        self._own = _interned(frozenset(vars(self).keys() - theirs))

    return noting


@functools.cache
def _interned(names: frozenset[str]) -> frozenset[str]:
    return names


def _shown(value: Any) -> str:
    return f'"{value}"' if isinstance(value, str) else getattr(value, "__name__", None) or repr(value)


@runtime_checkable
class Saveable(Protocol):
    """All that a checkpoint needs: the whole state as a dict of named, plain values."""

    def __getstate__(self) -> dict[str, Any]: ...
    def __setstate__(self, state: dict[str, Any]) -> None: ...


class Saved(base.Estimator):
    """An estimator whose state is its constructor's arguments and `_dump()`: named, plain values.

    Pickle, copies and checkpoints all go through that one description. Pickle and copies also keep the attributes
    that a subclass or a user has added.
    """

    _free: frozenset[str] = frozenset()  # public attributes that are read afresh at each use
    _own: frozenset[str] = frozenset()
    _base: Any  # the nearest of our own classes

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if cls.__module__.startswith(_PACKAGE):
            cls._base = cls
            if "__init__" in vars(cls):
                cls.__init__ = _noting_attributes(cls.__init__)  # type: ignore[method-assign]

    def __setattr__(self, name: str, value: Any) -> None:
        if name[0] != "_" and name in self._own and name not in self._free and not self._same(name, value):
            raise AttributeError(
                f"{name} cannot be changed once the {type(self).__name__} is built: use clone({{{name!r}: ...}})"
            )
        object.__setattr__(self, name, value)

    def _same(self, name: str, value: Any) -> bool:
        old = vars(self).get(name, value)
        return old is value or isinstance(old, int | float | str | tuple) and type(old) is type(value) and old == value

    def _dump(self) -> dict[str, Any]:
        return {}

    def _load(self, state: dict[str, Any]) -> None:
        """The inverse of `_dump`, on a newly constructed estimator."""

    def _inner(self) -> Any:
        """The estimator that a wrapper holds."""
        return self.model  # type: ignore[attr-defined]

    def _argument(self, name: str) -> Any:
        """One of the constructor's, as it was given."""
        return getattr(self, name)

    def _arguments(self, kind: type) -> dict[str, Any]:
        parameters = inspect.signature(kind).parameters.values()
        named = [each.name for each in parameters if each.kind not in (each.VAR_POSITIONAL, each.VAR_KEYWORD)]
        return {name: self._argument(name) for name in named}

    def _get_params(self) -> dict[str, Any]:
        found = super()._get_params()
        for name, value in self._arguments(type(self)).items():
            if not isinstance(value, base.Base):
                found[name] = [] if isinstance(value, tuple) and not value else value  # river's clone fails on ()
        return found

    def _added(self) -> dict[str, Any]:
        ours = self._own | {"_own"}
        return {name: value for name, value in vars(self).items() if name not in ours and not hasattr(self._base, name)}

    def __getstate__(self) -> dict[str, Any]:
        return {"params": self._arguments(self._base), "state": self._dump(), "added": self._added()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).clear()
        kind = self._base if "added" in state else type(self)  # earlier releases kept a subclass's own arguments
        kind.__init__(self, **state["params"])
        self._load(state["state"])
        vars(self).update(state.get("added", {}))

    def __copy__(self) -> Self:
        """A half-shared state would be taught by either owner, so even a shallow copy has its own."""
        twin = object.__new__(type(self))
        state = self.__getstate__()
        twin.__setstate__(copy.deepcopy(state | {"added": {}}) | {"added": state["added"]})
        return twin

    def __repr__(self) -> str:
        lines = "".join(f"{name}={_shown(value)}\n" for name, value in self._arguments(type(self)).items())
        return f"{type(self).__name__} (\n{textwrap.indent(lines, '  ')})"

    def clone(self, new_params: dict[str, Any] | None = None, include_attributes: bool = False) -> Self:
        if not include_attributes:
            return super().clone(new_params)
        twin = copy.deepcopy(self)
        twin.mutate(new_params or {})
        return twin


class Setting:
    """A constructor argument that kernels read, so that setting it later is checked and takes effect."""

    def __init__(self, low: float, high: float, ends: str, optional: bool = False) -> None:
        self.bounds, self.optional = (low, high, ends), optional

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    def __get__(self, model: Any, owner: type | None = None) -> Any:
        return self if model is None else model._settings[self.name]

    def __set__(self, model: Any, value: Any) -> None:
        if value is not None or not self.optional:
            value = checks.number(self.name, value, *self.bounds)
        model._settings[self.name] = value
        for state in model._states():
            state[self.name] = value or 0.0


class Checked:
    """An argument of a wrapper that may be set later, through the same check."""

    def __init__(self, check: Callable[[str, Any], Any]) -> None:
        self.check = check

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    def __get__(self, model: Any, owner: type | None = None) -> Any:
        return self if model is None else model.__dict__[f"_{self.name}"]

    def __set__(self, model: Any, value: Any) -> None:
        model.__dict__[f"_{self.name}"] = self.check(self.name, value)
