"""Dates, times and time zones as people and vendors write them."""

import datetime as dt
import functools
import re
import unicodedata
import zoneinfo
from collections.abc import Iterable
from itertools import product
from typing import Any

_LANGUAGES = ("en", "de", "fr", "es", "it", "pt", "nl", "ru")
_TIME = re.compile(
    r"t?(?P<hour>\d{1,2}):(?P<minute>\d\d)(?::(?P<second>\d\d)(?:[.,]\d+)?)?"
    r"\s*(?:(?P<half>[ap])\.?\s?m\b\.?)?\s*(?:(?:uhr|uur|hrs?|hs?)\b\.?)?"
    r"\s*[(\[]?(?P<zone>etc/gmt[-+]\d+|(?:etc/)?gmt0|[a-z]st\d[a-z]dt|[a-z]+(?:/[a-z_-]+){1,2}"
    r"|[a-z]{1,9}(?:-[a-z]+)?)?[)\]]?"
    r"\s*(?:(?P<sign>[+-])(?P<hours>\d{1,2}):?(?P<minutes>\d\d)?\s*(?:[(\[].*[)\]]|[a-z/_]+)?)?\s*$"
)
_TRANSLATIONS = (
    (r"(\d+) ?[年년] ?(\d+) ?[月월] ?(\d+) ?[日일]", r"\1-\2-\3 "),
    (r"(?:下午|晚上|午後|오후) ?(\d+:[\d:]+)", r" \1 pm"),
)
_MONTH_FORMS = (
    (r"(1\d{3}|20\d\d)(?:[-/M]|(?=\d\d))(\d\d?)", r"\1/\2/1"),
    (r"(\d\d?)/(\d{4})", r"\2/\1/1"),
    (r"[^\W\d]{3,}\W*(?:\d\d){1,2}", r"1 \g<0>"),
)
# Windows says "standard" in the summer too.
_US_ZONE = re.compile(r"\b(eastern|central|mountain|pacific) (?:standard |daylight )?time$")
_EXCEL_EPOCH = dt.datetime(1899, 12, 30)
# Hours east of UTC, for abbreviations that the tz database lacks or gives to several zones.
_OFFSETS = {
    "z": 0, "utc": 0, "gmt": 0, "wet": 0, "bst": 1, "west": 1, "cet": 1, "mez": 1, "cest": 2,
    "mesz": 2, "eet": 2, "eest": 3, "msk": 3, "ist": 5.5, "sgt": 8, "hkt": 8, "jst": 9,
    "kst": 9, "aest": 10, "aedt": 11, "brt": -3, "adt": -3, "ast": -4, "edt": -4, "est": -5,
    "cdt": -5, "cst": -6, "mdt": -6, "mst": -7, "pdt": -7, "pst": -8, "hst": -10,
    "myt": 8, "pht": 8, "ict": 7, "trt": 3, "gst": 4, "art": -3, "cot": -5, "pet": -5,
}  # fmt: skip
_US_CITIES = {"et": "new_york", "ct": "chicago", "mt": "denver", "pt": "los_angeles"}
UTC_IN_NAME = re.compile(r"^(?:utc|gmt)|(?:utc|gmt)$")
"""In the key of a column such as timestamp_utc."""


def date_readings(text: str) -> dict[bool, dt.datetime]:
    """The moment that a cell names if the day comes first (True) and if the month does (False).

    A reading that is no date is left out. A moment carries a time zone only if the text does.
    """
    if re.match(r"\d{4}-\d\d-\d\d(?:$|[T ]\d\d:\d\d)", text):
        try:
            return dict.fromkeys((True, False), dt.datetime.fromisoformat(text))
        except ValueError:
            pass
    if len(text) > 80:
        return {}
    text = _in_ascii(text)
    if re.fullmatch(r"\d\d([,. ])\d{3}\1\d{3}", text):  # yyyymmdd, formatted as a number.
        text = re.sub(r"\D", "", text)
    if re.fullmatch(r"\d+(?:[.,]\d+)?", text):
        moment = _from_number(float(text.replace(",", ".")))
        return dict.fromkeys((True, False), moment) if moment else {}
    clock = _TIME.search(text)
    readings = {}
    for day_first, day in _calendar_days(text[: clock.start()] if clock else text).items():
        try:
            readings[day_first] = dt.datetime.combine(dt.date(*day), _time_of_day(clock, day[0]))
        except (ValueError, OverflowError):
            continue
    return readings


def month_of(text: str) -> dt.date | None:
    """The first day of a month that is written as 2020-01, 202001, 01/2020, Jan 2020 or Jan-20."""
    for pattern, template in _MONTH_FORMS:
        if match := re.fullmatch(pattern, text):
            first = date_readings(match.expand(template)).get(True)
            return first.date() if first else None
    return None


def find_date(text: str) -> re.Match[str] | None:
    """The first date in a sentence, with its time if it has one."""
    return _date_pattern().search(text[:300])


@functools.cache
def _date_pattern() -> re.Pattern[str]:
    month = rf"(?:{'|'.join(filter(str.isascii, _months()))})[a-z]*\.?"
    return re.compile(
        r"(?<![\w.])(?:\d{4}([-/.])\d\d?\1\d\d?|\d\d?([-/.])\d\d?\2(?:\d\d){1,2}|(?:19|20)\d{6}"
        rf"|\d\d?(?:st|nd|rd|th|\.)?[- ]?{month}[-, ]*'?(?:\d\d){{1,2}}"
        rf"|{month}[- ]?\d\d?(?:st|nd|rd|th)?[-, ]+'?(?:\d\d){{1,2}})(?![\d:])"
        r"(?:(?:T|,? +(?:at |@ )?)\d\d?:\d\d(?::[\d.]+)?(?: ?[ap]m\b)?"
        r"(?-i: ?[A-Z][a-z]+/[\w/-]+| ?[A-Z]{1,5}\b)?(?: ?[-+]\d[\d:]*)?)?",
        re.IGNORECASE,
    )


def unknown_zone(text: str) -> str | None:
    """The time zone in a text, if that is what keeps it from being read as a time."""
    clock = _TIME.search(plain := _in_ascii(text[:200]))
    if clock and clock["zone"] and not date_readings(text):
        return clock["zone"].upper() if date_readings(plain[: clock.start("zone")]) else None
    return None


def _in_ascii(text: str) -> str:
    """Lower case without accents, with what browsers write in other scripts made familiar."""
    text = text.lower().replace("\u2212", "-")
    if not text.isascii():
        for pattern, replacement in _TRANSLATIONS:
            text = re.sub(pattern, replacement, text)
        text = re.sub(r"[^\W\da-z]+", _month_in_ascii, _unaccented(text))
        text = text.encode("ascii", "ignore").decode()
    text = re.sub(r"^((?:19|20)\d{6})[t_ -]?(\d\d)(\d\d)(\d\d)(z?)$", r"\1 \2:\3:\4\5", text)
    text = _US_ZONE.sub(lambda match: match[1][0] + "t", text)
    text = re.sub(r"(\d\d?:\d\d:\d\d(?: [a-z]+)?) (\d{4})$", r"\2 \1", text)  # As ctime has it.
    text = re.sub(r"((?:gmt|utc)[+-][\d:]+|\b[a-z][sd]t) +(\d+:\d\d.*)", r"\2 \1", text)
    return text.strip("'\"= ")


def _unaccented(text: str) -> str:
    return re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFKD", text))


@functools.cache
def _months() -> dict[str, int]:
    """The number of each month, by the first letters of its names."""
    from babel.dates import get_month_names

    forms: Iterable[Any] = product(("wide", "abbreviated"), ("format", "stand-alone"), _LANGUAGES)
    names = (item for form in forms for item in get_month_names(*form).items())
    # Three letters leave juin and juillet alike. Windows alone shortens März to Mrz.
    plain = {_unaccented(name.lower()): number for number, name in names} | {"mrz": 3}
    return {name[: 4 if name.startswith("jui") else 3]: number for name, number in plain.items()}


def _month(word: str) -> int | None:
    return _months().get(word[:3]) or _months().get(word[:4])


def _month_in_ascii(word: re.Match[str]) -> str:
    month = _month(word[0])
    return next(filter(lambda stem: _months()[stem] == month, _months())) if month else word[0]


def _from_number(number: float) -> dt.datetime | None:
    """A spreadsheet's serial day, yyyymmdd, or Unix time in seconds down to nanoseconds."""
    if 10_000 <= number < 80_000:
        return _EXCEL_EPOCH + dt.timedelta(seconds=round(number * 86_400))
    if 1800_00_00 < number < 2200_00_00 and number.is_integer():
        try:
            return dt.datetime.strptime(str(int(number)), "%Y%m%d")
        except ValueError:
            return None
    for unit in (1, 1e3, 1e6, 1e9):
        if 1e8 <= number / unit < 5e9:
            return dt.datetime.fromtimestamp(round(number / unit), dt.UTC)
    return None


def _calendar_days(text: str) -> dict[bool, tuple[int, int, int]]:
    numbers = re.findall(r"\d+", text)
    if len(numbers) == 2 and (months := [*filter(None, map(_month, re.findall("[a-z]+", text)))]):
        day, year = numbers[::-1] if len(numbers[0]) == 4 else numbers
        # The last such word, because a Tuesday in several languages starts like March.
        return dict.fromkeys((True, False), (_year(year), months[-1], int(day)))
    if len(numbers) == 1 and len(numbers[0]) == 8 and not re.search("[a-z]", text):
        numbers = [numbers[0][:4], numbers[0][4:6], numbers[0][6:]]
    elif len(numbers) != 3 or not re.search(r"\d([-/. ])\s?\d+\1\s?\d", text):
        return {}
    first, second, third = map(int, numbers)
    if len(numbers[0]) == 4:
        return dict.fromkeys((True, False), (first, second, third))
    year = _year(numbers[2])
    return {True: (year, second, first), False: (year, first, second)}


def _year(digits: str) -> int:
    if len(digits) == 2:
        return int(digits) + (2000 if int(digits) < 69 else 1900)
    return int(digits) if len(digits) == 4 else 0


def _time_of_day(clock: re.Match[str] | None, year: int) -> dt.time:
    if clock is None:
        return dt.time()
    hour = int(clock["hour"])
    if clock["half"]:
        hour = hour % 12 + (12 if clock["half"] == "p" else 0)
    zone: dt.tzinfo | None = None
    if clock["sign"]:
        offset = dt.timedelta(hours=int(clock["hours"]), minutes=int(clock["minutes"] or 0))
        zone = dt.timezone(-offset if clock["sign"] == "-" else offset)
    elif clock["zone"] and (zone := zone_named(clock["zone"], year)) is None:
        raise ValueError("unknown time zone")
    return dt.time(hour, int(clock["minute"]), int(clock["second"] or 0), tzinfo=zone)


def zone_named(name: str, year: int) -> dt.tzinfo | None:
    """The zone of pacific/auckland or nzdt; None if unknown, or of two meanings in that year."""
    if name in _OFFSETS:
        return dt.timezone(dt.timedelta(hours=_OFFSETS[name]))
    if key := _zone_keys().get(f"america/{_US_CITIES[name]}" if name in _US_CITIES else name):
        return zoneinfo.ZoneInfo(key)
    offsets = _abbreviations(year).get(name, set())
    return dt.timezone(next(iter(offsets))) if len(offsets) == 1 else None


@functools.cache
def _zone_keys() -> dict[str, str]:
    return {key.lower(): key for key in zoneinfo.available_timezones()}


@functools.cache
def _zones() -> list[zoneinfo.ZoneInfo]:
    return [zoneinfo.ZoneInfo(key) for key in _zone_keys().values()]


@functools.cache
def _abbreviations(year: int) -> dict[str, set[dt.timedelta]]:
    found: dict[str, set] = {}
    for zone in _zones():
        for month in 1, 7:
            moment = dt.datetime(year, month, 15, tzinfo=zone)
            found.setdefault(str(moment.tzname()).lower(), set()).add(moment.utcoffset())
    return found
