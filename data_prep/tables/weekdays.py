"""Dates that don't all fall on one weekday: a slip, several calendars, or daily sales.

Each has its own remedy. Gathering a slip into weeks would put two weeks' sales in one.
"""

from collections import Counter
from collections.abc import Collection
from datetime import date, timedelta
from typing import get_args

from snfp.data_prep.settings import Filter, Weekday
from snfp.data_prep.tables.dates import Places, as_date
from snfp.data_prep.tables.long_periods import period_of_dates, place_in_month
from snfp_core.errors import InputError
from snfp_core.notices import Notice, notice
from snfp_core.wording import counted

WEEKDAYS: tuple[str, ...] = get_args(Weekday)
_DAILY_WEEKDAYS = 5


def require_one_weekday(days: dict[str, date], places: Places) -> None:
    weekdays = Counter(day.weekday() for day in set(days.values()))
    if len(weekdays) == 1:
        return
    _refuse_swapped_order(days, places)
    _refuse_uneven_months(days, places)
    usual = max(sorted(weekdays), key=weekdays.__getitem__)
    text = next(text for text, day in days.items() if day.weekday() != usual)
    if usual_weekday(days.values()) is not None:
        raise _slip(places[text], days[text], usual)
    found = f"{places[text]}, a {days[text]:%A}, but other dates are {WEEKDAYS[usual].title()}s."
    if len(weekdays) >= _DAILY_WEEKDAYS:
        raise InputError(
            f'{found} If each row is one day\'s sales, set [data] week_starts = "monday" and [markets] on_repeat = '
            '"sum". If each is a week\'s, give all rows of a week the same date.'
        )
    # A week that starts after the longest gap keeps neighbouring weekdays together.
    start = max(sorted(weekdays), key=lambda day: min((day - other) % 7 for other in weekdays if other != day))
    first = min(day for day in days.values() if day.weekday() == start)
    last = first + timedelta(max((day - start) % 7 for day in weekdays))
    raise InputError(
        f"{found} Give all rows of a week the same date. Or, if {first:%d %B %Y} in one store and {last:%d %B} in "
        f'another stand for the same week, set [data] week_starts = "{WEEKDAYS[start]}". Leave [markets] on_repeat '
        "unset then: summing could join two weeks."
    )


def week_ends(days: dict[str, date], places: Places, start: int) -> dict[str, date]:
    """The last day of each date's week. Weekly dates with a slip among them are refused if it would change weeks."""
    if (usual := usual_weekday(days.values())) is not None:
        for text, day in days.items():
            if _week_end(day, start) != _week_end(_nearest(day, usual), start):
                raise _slip(places[text], day, usual)
    return {text: _week_end(day, start) for text, day in days.items()}


def partial_weeks(days: Collection[date], start: int, kept: Filter) -> list[Notice]:
    """Daily sales rarely begin and end with a week, and a part of a week looks like a week of low demand."""
    counts = Counter(_week_end(day, start) for day in set(days))
    full = Counter(counts.values()).most_common(1)[0][0] if len(counts) > 3 else max(counts.values())
    short = [end for end in sorted({min(counts), max(counts)}) if counts[end] < full >= _DAILY_WEEKDAYS]
    short = [end for end in short if (kept.start or end) <= end <= (kept.end or end)]
    causes = [f"The week that ends on {end} has sales of {counted(counts[end], 'day')}, not {full}." for end in short]
    return [notice("partial_weeks", " ".join(causes))] if causes else []


def usual_weekday(days: Collection[date]) -> int | None:
    """The weekday of over two thirds of the dates."""
    weekday, count = Counter(day.weekday() for day in set(days)).most_common(1)[0]
    return weekday if 3 * count > 2 * len(set(days)) else None


def _week_end(day: date, start: int) -> date:
    return day + timedelta(6 - (day.weekday() - start) % 7)


def _nearest(day: date, weekday: int) -> date:
    return day + timedelta((weekday - day.weekday() + 3) % 7 - 3)


def _slip(place: str, day: date, usual: int) -> InputError:
    return InputError(
        f"{place}, a {day:%A}, but nearly all dates are {WEEKDAYS[usual].title()}s. Correct it in every row that has "
        f"it. The nearest {WEEKDAYS[usual].title()} is {_nearest(day, usual):%d %B %Y}."
    )


def _refuse_swapped_order(days: dict[str, date], places: Places) -> None:
    for order in ("day_first", "month_first"):
        other = [day for text in days if (day := as_date(text, order == "day_first"))]
        regular = len({day.weekday() for day in other}) == 1 or period_of_dates(other) != "week"
        if len(other) == len(days) and regular:
            raise InputError(
                f"{next(iter(places.values()))}. The dates are evenly spaced only if they are read the other way "
                f'round. Set [data] week_format = "{order}".'
            )


def _refuse_uneven_months(days: dict[str, date], places: Places) -> None:
    distinct = set(days.values())
    usual, count = Counter(map(place_in_month, distinct)).most_common(1)[0]
    if 3 * count > 2 * len(distinct):
        text = next(text for text, day in days.items() if place_in_month(day) != usual)
        which = "the last day" if usual == -1 else f"day {usual}"
        raise InputError(f"{places[text]}, but nearly all dates are {which} of a month. Correct it.")
    if len({(day.year, day.month) for day in distinct}) == len(distinct):
        raise InputError(
            f"{next(iter(places.values()))}, and no two dates are in one month. If each stands for its month, set "
            '[data] week_format = "month", or likewise "quarter" or "year". If they are weeks, put them on one weekday.'
        )
