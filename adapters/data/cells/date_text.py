"""One date or one time of day, from text. No locale is consulted."""

import re
from datetime import date

from backtape.adapters.data.cells.meanings import plain_name
from backtape.adapters.data.cells.zones import find_zone
from backtape.events.times import DAY_MS, HOUR_MS, MINUTE_MS, SECOND_MS

# English, German, French, Spanish, Italian, Portuguese and Dutch, by their first letters.
_MONTH_STARTS = (
    "jan ene gen", "feb fev", "mar mrz mrt maa", "apr avr abr", "may mai mag mei", "jun juin giu",
    "jul juil lug", "aug aou ago", "sep set", "oct okt ott out", "nov", "dec dez dic",
)  # fmt: skip
_MONTHS = {start: number for number, starts in enumerate(_MONTH_STARTS, 1) for start in starts.split()}
_FILLER = re.compile(
    r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\b|(?<=\d)(?:st|nd|rd|th)\b|\b(?:of|de|at)\b|[年月日년월일]"
)
_CLOCK = re.compile(
    r"(\d{1,2})(?:[:.-]?(\d\d)(?:[:.-]?(\d\d)(?:[.,: ](\d{1,9}))?)?)?\s*"
    r"(?:([ap])\.?m\b\.?)?\s*(.*?)(?:\s*[(\[].*[)\]])?",
    re.IGNORECASE,
)
_TIME_LIKE = re.compile(
    r"\d{1,4}[-/. 年년]+\d{1,2}[-/.月월] ?\d{1,4}(?![\d.,]*$(?<=[.,]\d))|(?:19|20)\d{6}(?:$|[ T])|\d{9,19}(?:[.,]\d+)?$"
    r"|1[.,]\d+e\+?(?:09|9|12|15|18)$|\d{1,3}(?:[,. ]\d{3}){3,}$"
    r"|(?:[^\W\d]+,? )?(?:\d{1,2}\w{0,2}[-. /]*[^\W\d]{3,9}|[^\W\d]{3,9}\.?[- /]\d{1,2}\w{0,2})[-., /]+\d{2,4}",
    re.IGNORECASE,
)
_EPOCH = date(1970, 1, 1)


def looks_like_time(text: str) -> bool:
    return len(text) < 80 and _TIME_LIKE.match(text) is not None


def parse_day(text: str, order: str) -> int | None:
    """Days since 1970. `order` is used only where the text itself does not show which part is which."""
    if len(text) > 60:
        return None
    cleaned = _FILLER.sub(" ", text.lower())
    numbers, words = re.findall(r"[0-9]+", cleaned), re.findall(r"[^\W\d_]+", cleaned)
    if not words and len(numbers) == 1 and len(numbers[0]) == 8:
        numbers = [numbers[0][:4], numbers[0][4:6], numbers[0][6:]]
    if len(words) == 1 and len(numbers) == 2:
        name = plain_name(words[0])
        month = _MONTHS.get(name[:4]) or _MONTHS.get(name[:3], 0)
        year_first = len(numbers[0]) == 4
        parts = {"y": numbers[not year_first], "m": str(month), "d": numbers[year_first]}
    elif not words and len(numbers) == 3:
        if len(numbers[0]) == 3 and numbers[0].startswith("1"):  # Taiwan counts years from 1912
            numbers[0] = str(int(numbers[0]) + 1911)
        parts = dict(zip("ymd" if len(numbers[0]) == 4 else order, numbers, strict=True))
    else:
        return None
    year = int(parts["y"])
    if len(parts["y"]) == 2:
        year += 1900 if year >= 69 else 2000
    try:
        return (date(year, int(parts["m"]), int(parts["d"])) - _EPOCH).days if 1800 <= year < 2200 else None
    except (ValueError, OverflowError):
        return None


def parse_clock(text: str) -> tuple[int, str] | None:
    """Milliseconds since midnight, and the zone that follows them, if any."""
    match = _CLOCK.fullmatch(text) if len(text) < 80 else None
    if match is None:
        return None
    hour, minute, second = (int(part or 0) for part in match.group(1, 2, 3))
    if match[5]:
        if hour > 12:
            return None
        hour = hour % 12 + (12 if match[5].lower() == "p" else 0)
    elapsed = hour * HOUR_MS + minute * MINUTE_MS + second * SECOND_MS + int((match[4] or "").ljust(3, "0")[:3])
    zone = re.sub(r"(?<=\d) (UTC|GMT)$", "", match[6])
    if minute > 59 or second > 59 or elapsed > DAY_MS or (zone and not find_zone(zone)):
        return None
    return elapsed, zone
