"""What the names of columns, rows and months mean, by the lists in words.toml."""

import functools
import re
import tomllib
import unicodedata
from pathlib import Path
from typing import Any

# The parts of a time, the largest first.
TIME_PARTS = ("year", "quarter", "month", "week", "date", "day", "hour", "period", "minute")
SHORTEST_MONTH = 3
WORD = re.compile(r"[^\W\d_]+|\d+")
# A unit in brackets, a leading "1." and the ".1" that pandas adds to a repeated name.
DECORATION = re.compile(r"(?<=.)[(\[].*?[)\]]|^\d\. |\.\d+$")


def fold_text(text: str) -> str:
    """Text without case and accents."""
    if text.isascii():
        return text.lower()
    letters = unicodedata.normalize("NFKD", text.casefold().replace("\u0131", "i"))
    return "".join(letter for letter in letters if not unicodedata.combining(letter))


def normalize_name(name: Any) -> str:
    """A name without case, accents, spaces and punctuation."""
    return "".join(WORD.findall(fold_text(str(name))))


@functools.lru_cache(2**15)
def split_words(name: Any) -> tuple[str, ...]:
    """The words of a name such as "TradeDate (UTC)"."""
    if not isinstance(name, str):
        return ()
    spaced = re.sub("(?<=[a-z])(?=[A-Z])", " ", DECORATION.sub("", name[:200]))
    return tuple(WORD.findall(fold_text(spaced)))


@functools.cache
def word_lists() -> dict[str, dict[str, str]]:
    """The content of words.toml."""
    return tomllib.loads(Path(__file__).with_name("words.toml").read_text(encoding="utf-8"))


@functools.cache
def word_kinds(topic: str) -> dict[str, str]:
    """For each word in a section of words.toml, the name of its list, which is its kind."""
    lists = word_lists()[topic].items()
    return {word: kind for kind, words in lists for word in fold_text(words).split()}


def kinds_in(name: Any, topic: str) -> list[str]:
    """The kinds of those words of a name that are in one section of words.toml."""
    return [word_kinds(topic)[word] for word in split_words(name) if word in word_kinds(topic)]


def label_kind(name: Any) -> str | None:
    """The kind of row label that a column's whole name means: "counter", "scenario" or a time."""
    if not isinstance(name, str):
        return None
    if re.fullmatch(r"|#|\u2116|n\xb0|unnamed: ?\d+|level_\d", name.lower()):
        return "counter"
    found = kinds_in(name, "labels")
    if not found or len(found) < len(split_words(name)):
        return None
    return next((kind for kind in found if kind != "counter"), "counter")


def time_part(name: Any) -> str | None:
    """The part of a time that a name such as "Delivery hour" mentions."""
    return next((each for each in kinds_in(name, "labels")[::-1] if each in TIME_PARTS), None)


def asset_kind(name: Any) -> str | None:
    """Whether a column of this name holds assets: "asset" if surely, "security" if perhaps."""
    found = kinds_in(name, "assets")
    if not found:
        return None
    return found[0] if len(split_words(name)) == 1 else "security"


def field_kind(name: Any) -> str | None:
    """The field that a name such as "Adj Close" means; None if it has any other word."""
    words = [word for word in split_words(name) if word not in word_kinds("qualifiers")]
    found = [word_kinds("fields").get(word) for word in words]
    if not found or None in found:
        return None
    return next((kind for kind in found if kind != "price"), "close")


def statistic_kind(label: Any) -> str | None:
    """What a label names: "total" (a sum or a deviation), "middle" (an average) or "other".

    It may also say over which periods, as "10-year average" and "Average of all years" do. In
    "Average year", the period is what it names.

    Returns:
        The kind; None if the label has any other word.
    """
    words = split_words(label)
    is_several = any(map(str.isdecimal, words)) or "period" in kinds_in(label, "summaries")
    if is_several and any(map(is_period_word, words)):
        words = tuple(x for x in words if not (x.isdecimal() or is_period_word(x)))
    found = [word_kinds("summaries").get(word) for word in words if not is_year(word)]
    kinds = (each for each in found if each != "beside")
    return None if None in found else next(kinds, None)


def suggests_statistic(label: Any, *, under_dates: bool) -> bool:
    """Whether a label that names no statistic outright may be a total or an average all the same.

    That name comes last, as in "Long-term average", or with a number, as in "Average 2010s". In
    "Mean reversion" it only qualifies something else. A span such as "Last 5 years" counts too.
    "Average year" and "2007-2009" count only under dates, since elsewhere they name scenarios.

    Returns:
        True if so.
    """
    words = split_words(label)
    if is_span(label) and (under_dates or not all(map(str.isdecimal, words))):
        return True
    if under_dates:
        words = tuple(word for word in words if not is_period_word(word))
    chosen = words if any(map(str.isdecimal, words)) else words[-1:]
    return any(word_kinds("summaries").get(word) in ("total", "middle") for word in chosen)


def is_period_word(word: str) -> bool:
    """Whether a word helps to name a period, as "last" and "year" do."""
    return (
        word_kinds("summaries").get(word) == "period"
        or word_kinds("labels").get(word) in TIME_PARTS
    )


def is_span(label: Any) -> bool:
    """Whether a label names several periods, and at most a statistic, as "Mean 2014-23" does."""
    words = split_words(label)
    numbers = [word for word in words if word.isdecimal()]
    others = [word for word in words if not (word.isdecimal() or is_period_word(word))]
    if len(words) < 2 or any(word not in word_kinds("summaries") for word in others):
        return False
    if len(numbers) == 2 and is_year(numbers[0]):
        first, last = numbers
        last = first[:2] + last if len(last) == 2 else last
        if is_year(last) and int(last) - int(first) > 1:
            return True
    if len(numbers) == 1 and numbers[0] == words[0] and not is_year(words[0]):  # such as "5-year"
        return any(map(is_period_word, words))
    # "Last year" is a single period, and may well be a scenario.
    is_several = bool(numbers) or time_part(label) in (None, "period")
    return is_several and "period" in kinds_in(label, "summaries")


def is_year(word: str) -> bool:
    """Whether a word is a year in four digits."""
    return len(word) == 4 and "1800" <= word <= "2200" and word.isdecimal()


@functools.cache
def month_names() -> list[dict[str, int]]:
    """For each language, the month that each name and each clear abbreviation stands for."""
    languages = []
    for names in word_lists()["months"].values():
        whole = {
            name: month
            for month, forms in enumerate(fold_text(names).split(), 1)
            for name in forms.split("/")
        }
        prefixes: dict[str, set[int]] = {}
        for name, month in whole.items():
            for length in range(SHORTEST_MONTH, len(name)):
                prefixes.setdefault(name[:length], set()).add(month)
        unique = {name: min(months) for name, months in prefixes.items() if len(months) == 1}
        languages.append(unique | whole)
    return languages


@functools.cache
def month_words() -> frozenset[str]:
    """The names of months in any language."""
    return frozenset().union(*month_names())


def months_of(words: set[str]) -> dict[str, int]:
    """The months in the language that knows most of these words."""
    return max(month_names(), key=lambda months: len(words & months.keys()))
