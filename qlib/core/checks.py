"""Checks on parameters. Each returns the value in its plain Python form, or raises InputError."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence, Set, Sized
from difflib import get_close_matches
from numbers import Real
from typing import Any, NoReturn, TypeVar

from qlib.core.errors import InputError

T = TypeVar("T")

# Wide enough for thirds typed to ten digits, too narrow to hide a forgotten class.
SUM_TOLERANCE = 1e-9


def refuse(name: str, value: object, allowed: str) -> NoReturn:
    shown = value.item() if getattr(value, "shape", None) == () else value  # type: ignore[attr-defined]
    raise InputError(f"{name} must be {allowed}, but it is {shown!r}")


def _finite(name: str, value: Any, allowed: str, accept: Callable[[float], bool]) -> float:
    if isinstance(value, bool) or not isinstance(value, float | int | Real):
        refuse(name, value, allowed)
    try:
        number = float(value)
    except OverflowError:
        refuse(name, value, allowed)
    if not (math.isfinite(number) and accept(number)):
        refuse(name, value, allowed)
    return number


def positive(name: str, value: Any) -> float:
    return _finite(name, value, "a finite number above 0", lambda x: x > 0)


def non_negative(name: str, value: Any) -> float:
    return _finite(name, value, "a finite number, 0 or more", lambda x: x >= 0)


def probability(name: str, value: Any) -> float:
    return _finite(name, value, "a number from 0 to 1", lambda x: 0 <= x <= 1)


def fraction(name: str, value: Any) -> float:
    """A number strictly between 0 and 1: a tolerance or a confidence level."""
    return _finite(name, value, "a number above 0 and below 1", lambda x: 0 < x < 1)


def whole(name: str, value: Any, minimum: int = 1, maximum: int | None = None) -> int:
    top = math.inf if maximum is None else maximum
    span = f", {minimum} or more" if maximum is None else f" from {minimum} to {maximum}"
    _finite(name, value, f"a whole number{span}", lambda x: x.is_integer() and minimum <= x <= top)
    return int(value)


def each(
    name: str, values: Any, check: Callable[[str, Any], T], length: int | None = None
) -> tuple[T, ...]:
    """Apply ``check`` to every entry of a non-empty list, naming a bad one as ``name[i]``."""
    unordered_or_text = isinstance(values, str | bytes | Mapping | Set)
    if unordered_or_text or not isinstance(values, Iterable) or getattr(values, "ndim", 1) == 0:
        refuse(name, values, "a list")
    entries = list(values)
    if length is not None and len(entries) != length:
        refuse(name, values, f"a list of {length} entries")
    if not entries:
        refuse(name, values, "a list with at least one entry")
    return tuple(check(f"{name}[{i}]", entry) for i, entry in enumerate(entries))


def distribution(name: str, values: Any) -> tuple[float, ...]:
    """Probabilities that sum to 1 within ``SUM_TOLERANCE``; they are not rescaled."""
    entries = each(name, values, probability)
    total = math.fsum(entries)
    if abs(total - 1) > SUM_TOLERANCE:
        raise InputError(f"{name} must sum to 1, but {list(entries)} sums to {total:.12g}")
    return entries


def same_length(**lists: Sized) -> None:
    if len({len(entries) for entries in lists.values()}) > 1:
        lengths = ", ".join(f"{name} has {len(entries)}" for name, entries in lists.items())
        raise InputError(f"these lists must have the same length, but {lengths}")


def suggestion(word: object, known: Iterable[str]) -> str:
    """`` Did you mean 'x'?`` for the nearest known word, or nothing if none is near."""
    nearest = get_close_matches(str(word).lower(), list(known), n=1)
    return f" Did you mean {nearest[0]!r}?" if nearest else ""


def choice(name: str, value: Any, options: Sequence[str]) -> str:
    if not isinstance(value, str) or value not in options:
        allowed = ", ".join(repr(option) for option in options)
        raise InputError(
            f"{name} must be one of {allowed}, but it is {value!r}.{suggestion(value, options)}"
        )
    return value


def store(model: object, **checked: object) -> None:
    """Put checked values on a frozen dataclass, from its ``__post_init__``."""
    for name, value in checked.items():
        object.__setattr__(model, name, value)
