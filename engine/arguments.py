"""What an agent passes to `ctx`, in the form that the log holds."""

from decimal import Decimal
from numbers import Integral, Real

from backtape.engine.failures import encodable
from backtape.engine.money import to_float_digits

Number = int | float | Decimal
_FLOAT_EXACT = 10**15
_BEYOND_ANY_NUMBER = 400  # powers of ten


def as_decimal(name: str, number: Number | None) -> Decimal | None:
    """NaN and the like pass, so that the gate refuses them on the record."""
    if number is None:
        return None
    if type(number) is int and -_FLOAT_EXACT < number < _FLOAT_EXACT:
        return Decimal(number)
    if type(number) is float:
        number = Decimal(repr(number))
    elif isinstance(number, bool) or not isinstance(number, (int, Decimal, Real)):
        raise TypeError(f"{name} must be a number, not {type(number).__name__}")
    elif not isinstance(number, Decimal):
        number = Decimal(int(number)) if isinstance(number, (int, Integral)) else Decimal(repr(float(number)))
    if number.is_nan():
        return Decimal("NaN")
    if number.is_infinite() or number.adjusted() > _BEYOND_ANY_NUMBER:
        return Decimal("-Infinity" if number.is_signed() else "Infinity")
    return to_float_digits(number)


def as_symbol(symbol: object) -> str:
    """An unknown symbol passes, so that the gate refuses it on the record."""
    if not isinstance(symbol, str):
        raise TypeError(f"the first argument is the symbol, not {type(symbol).__name__}; give a size as qty=")
    return encodable(symbol)


def as_text(value: object) -> str | None:
    return None if value is None else encodable(str(value))
