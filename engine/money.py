"""Exact arithmetic for quantities, fill prices and cash, in a context that an agent cannot alter."""

from collections.abc import Callable
from decimal import ROUND_HALF_EVEN, Context, Decimal, DivisionByZero, InvalidOperation, getcontext, setcontext
from functools import wraps
from typing import ParamSpec, TypeVar

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


def _context(digits: int) -> Context:
    # Every field is given, because those left out are copied from a global that anyone can change.
    return Context(digits, ROUND_HALF_EVEN, -999_999, 999_999, 1, 0, [], [InvalidOperation, DivisionByZero])


_MONEY = _context(80)
_FLOAT_DIGITS = _context(15)
_CASH_STEP = Decimal("1e-8")
_add, _normalize, _quantize = _MONEY.add, _MONEY.normalize, _MONEY.quantize  # looked up once: each fill needs a dozen

ZERO = Decimal(0)
ONE = Decimal(1)
PERCENT = Decimal("0.01")
BASIS_POINT = Decimal("0.0001")


def exact(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Runs the function in the private context."""

    @wraps(function)
    def in_private_context(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Result:
        outer = getcontext()
        setcontext(_MONEY)
        try:
            return function(*args, **kwargs)
        finally:
            setcontext(outer)

    return in_private_context


def tidy(number: Decimal) -> Decimal:
    """One spelling for each value, so that equal numbers give equal bytes."""
    return _add(_normalize(number), ZERO)


def decimal_of(number: float) -> Decimal:
    """The decimal that the float was written as, not its binary expansion."""
    return Decimal(repr(number).removesuffix(".0"))


def to_cash(amount: Decimal) -> Decimal:
    return _add(_normalize(_quantize(amount, _CASH_STEP)), ZERO)


def to_float_digits(number: Decimal) -> Decimal:
    """Rounds to the 15 digits that survive a trip through a float, so that 0.1 + 0.2 means 0.3."""
    return _add(_FLOAT_DIGITS.normalize(number), ZERO)
