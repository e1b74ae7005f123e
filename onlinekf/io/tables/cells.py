"""What the text of one cell means: missing, a number, a date or a time of day."""

import datetime as dt
import re
from collections.abc import Iterable

MISSING = frozenset(
    ["", "na", "n/a", "n.a.", "nd", "n.d.", "nan", "-nan", "nat", "null", "none", "<na>", "missing", "\\n"]
    + [".", "..", "...", "-", "--", "—", "–", "?", "#n/a", "#na", "#n/a n/a", "#nv", "#div/0!", "#value!", "#num!"]
    + ["unavailable", "unknown", "#ref!", "n/e", "nil", "---", "n.v.", "k.a.", "no data", "nodata"]
)
MISSING_CAPITALS = frozenset(["MM"])  # in small letters it is a unit
_MULTIPLES = {"k": "e3", "K": "e3", "M": "e6", "B": "e9", "T": "e12"}
_INTERVAL = re.compile(r"(.*?\d(?:Z| ?[AaPp][Mm])?)(?: ?\([A-Z]{3,4}\))?(?: +(?:-|–|to) +|–|/(?=\d{4}-))\d.*[:./-]\d.*")
_FULL_WIDTH = {chr(ord(plain) + 0xFEE0): plain for plain in "0123456789.,+-"}
_ORNAMENTS = str.maketrans(_FULL_WIDTH | {"−": "-", "\xa0": " ", "\u202f": " ", "’": "'"} | dict.fromkeys("$€£¥%"))
_NUMBERS = {
    mark: re.compile(
        rf"[+-]?(?:(?:\d+|[1-9]\d{{0,2}}(?:(?:[{group}]\d\d)*[{group} ']\d{{3}})+)(?:[{mark}]\d*)?|[{mark}]\d+)"
        r"(?:[eE][+-]?\d+)?|[+-]?(?i:inf|infinity)",
        re.ASCII,
    )
    for mark, group in (".,", ",.")
}
_PLAIN = {".": str.maketrans(dict.fromkeys(", '")), ",": str.maketrans({",": "."} | dict.fromkeys(". '"))}
_CLOCK = r"(\d\d?)[:.](\d\d)(?:[:.](\d\d)(?:[.,](\d{1,9}))?)? ?([AaPp][Mm])? ?"
_CLOCK += r"(Z|[A-Z]{3,4}|(?:UTC|GMT)?[+-]\d\d?:?(?:\d\d)?)?"
_CLOCK_ONLY = re.compile(_CLOCK, re.ASCII)
_TIMED = re.compile(rf"(.*?\d)(?:T|,? +|_|:)({_CLOCK})", re.ASCII)
_THREE = re.compile(r"(\d{1,4})([-/.]) ?(\d\d?)\2 ?(\d{1,4})\.?|(\d{4})年(\d\d?)月(\d\d?)日", re.ASCII)
_MONTH = re.compile(r"(\d{4})(?:[-/]|-?[Mm])(\d\d?)|(\d\d?)[-/](\d{4})", re.ASCII)
_QUARTER = re.compile(r"(\d{4})[-: ]?[Qq]([1-4])|[Qq]([1-4])[-/ ]?(\d{4})", re.ASCII)
_MONTH_NAME = re.compile(r"(?i)(?<![a-z])(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)")
_ZONES = {"Z": 0, "UTC": 0, "GMT": 0, "WET": 0, "WEST": 1, "BST": 1, "CET": 1, "CEST": 2, "EET": 2, "EEST": 3, "JST": 9}
_ZONES |= {"EST": -5, "EDT": -4, "CST": -6, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7}


def number(text: str, mark: str) -> float | None:
    """The number with this decimal mark, or None. Thousands separators must be in their places."""
    if len(text) >= 400:
        return None
    text, sign, power = text.translate(_ORNAMENTS).strip(), 1.0, ""
    if text[-1:] == "-" or text[:1] + text[-1:] == "()":  # an accountant's negative
        text, sign = text.removeprefix("(")[:-1].strip(), -1.0
    if (last := text[-1:]) in _MULTIPLES and text[-2:-1].isdigit() and (last in "kKM" or mark in text):
        text, power = text[:-1], _MULTIPLES[last]
    if not _NUMBERS[mark].fullmatch(text) or sign < 0 and text[0] in "+-" or power and "e" in text.lower():
        return None
    return sign * float(text.translate(_PLAIN[mark]) + power)


def is_missing(text: str, missing: frozenset[str]) -> bool:
    return text.lower() in missing or text in MISSING_CAPITALS


def decimal_mark(texts: Iterable[str]) -> tuple[str | None, str | None]:
    """The mark that most cells need, if any does; and a cell that could be read both ways."""
    votes, doubtful = 0, {}
    for text in texts:
        if "," in text or "." in text:
            point, comma = number(text, "."), number(text, ",")
            votes += (comma is None) - (point is None)
            if point is not None and comma is not None:
                doubtful["," in text] = text
    mark = "." if votes > 0 else "," if votes else None
    return mark, doubtful.get(False) or doubtful.get(True)


def clock(text: str) -> tuple[dt.timedelta, dt.tzinfo | None] | None:
    """A time of day, and its zone."""
    if interval := re.fullmatch(r"(\d\d?:\d\d) ?[-–] ?\d\d?:\d\d", text):
        text = interval[1]
    if not (found := _CLOCK_ONLY.fullmatch(text)):
        return None
    hour, minute, second, zone = int(found[1]), int(found[2]), int(found[3] or 0), found[6]
    if (
        hour > (12 if found[5] else 24)
        or minute > 59
        or second > 60
        or (zone and zone.isalpha() and zone not in _ZONES)
    ):
        return None
    hour = hour % 12 + 12 * (found[5].lower() == "pm") if found[5] else hour
    since = dt.timedelta(hours=hour, minutes=minute, seconds=second + float(f"0.{found[4] or 0}"))
    if zone is None or zone in _ZONES:
        return since, dt.timezone(dt.timedelta(hours=_ZONES[zone])) if zone else None
    sign, hours, minutes = re.findall(r"([+-])(\d\d??):?(\d\d)?$", zone)[0]
    offset = dt.timedelta(hours=int(hours), minutes=int(minutes or 0))
    return (since, dt.timezone(offset if sign == "+" else -offset)) if offset.days == 0 else None


def year(text: str) -> int:
    if len(text) not in (2, 4):
        raise ValueError(text)
    return int(text) if len(text) == 4 else int(text) + (1900 if int(text) > 68 else 2000)


def _day(text: str, order: str) -> dt.date | None:
    if found := _THREE.fullmatch(text):
        if found[5]:
            return dt.date(int(found[5]), int(found[6]), int(found[7]))
        parts = dict(zip("ymd" if len(found[1]) == 4 else order, found.group(1, 3, 4), strict=True))
        return dt.date(year(parts["y"]), int(parts["m"]), int(parts["d"]))
    if found := _MONTH.fullmatch(text):
        return dt.date(int(found[1] or found[4]), int(found[2] or found[3]), 1)
    if found := _QUARTER.fullmatch(text):
        return dt.date(int(found[1] or found[4]), 3 * int(found[2] or found[3]), 1)
    if found := re.fullmatch(r"([A-Za-z]{3})[- ](\d\d)", text):  # a spreadsheet's month and year
        return dt.datetime.strptime(f"{found[1]} {year(found[2])}", "%b %Y").date()
    return None


def date(text: str, order: str) -> dt.date | None:
    """A date, or a datetime if the text has a time. `order` is "dmy", "mdy" or "ymd", where that is open."""
    if not 6 <= len(text) <= 80:
        return None
    if len(text) > 19 and (
        " " in text[11:] or "/" in text[10:] or "–" in text or text[10:11] == " " and text[4] != "-"
    ):
        text = interval[1] if (interval := _INTERVAL.fullmatch(text)) else text  # it goes by its start
    if text[-6:-4] in ("Z+", "Z-"):  # Mosquitto's way to write a local time
        text = text[:-6] + text[-5:]
    try:
        if text[4] == "-" and text[7:8] == "-" or text[8:9] == "T":
            try:
                return (dt.date if len(text) == 10 else dt.datetime).fromisoformat(text)
            except ValueError:
                pass
        if re.fullmatch(r"(19|20)\d{6}[: _]\d{4}(\d\d)?", text):
            return dt.datetime.fromisoformat(f"{text[:8]}T{text[9:]}")
        if day := _day(text, order):
            return day
        if (found := _TIMED.fullmatch(text)) and (day := date(found[1], order)) and (time := clock(found[2])):
            return dt.datetime.combine(day, dt.time(tzinfo=time[1])) + time[0]
        if _MONTH_NAME.search(text) and re.search(r"\d{4}|\d.*\D\d\d", text):
            from dateutil import parser

            zones = {name: 3600 * hours for name, hours in _ZONES.items()}
            time = parser.parse(text, default=dt.datetime(1, 1, 1), tzinfos=zones, dayfirst=order != "ymd")
            time.utcoffset()  # raises if it is impossible
            return None if time.year == 1 else time if ":" in text else time.date()
    except (ValueError, ArithmeticError):
        pass
    return None


def kind(text: str, missing: frozenset[str]) -> str:
    """One of "missing", "number", "date", "clock" and "text", under any convention."""
    if is_missing(text, missing):
        return "missing"
    if number(text, ".") is not None or number(text, ",") is not None:
        return "number"
    if text[:1].isdigit() and clock(text):
        return "clock"
    return "date" if any(date(text, order) for order in ("dmy", "mdy", "ymd")) else "text"
