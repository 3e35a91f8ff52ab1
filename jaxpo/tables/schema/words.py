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
ASIDE = re.compile(r"(?<=.)[(\[].*?[)\]]|^\d\. |\.\d+$")


def folded(text: str) -> str:
    """Text without case and accents."""
    if text.isascii():
        return text.lower()
    letters = unicodedata.normalize("NFKD", text.casefold().replace("\u0131", "i"))
    return "".join(letter for letter in letters if not unicodedata.combining(letter))


def bare(name: Any) -> str:
    """A name without case, accents, spaces and punctuation."""
    return "".join(WORD.findall(folded(str(name))))


@functools.lru_cache(2**15)
def words_in(name: Any) -> tuple[str, ...]:
    """The words of a name such as "TradeDate (UTC)"."""
    if not isinstance(name, str):
        return ()
    spaced = re.sub("(?<=[a-z])(?=[A-Z])", " ", ASIDE.sub("", name[:200]))
    return tuple(WORD.findall(folded(spaced)))


@functools.cache
def word_lists() -> dict[str, dict[str, str]]:
    """The content of words.toml."""
    return tomllib.loads(Path(__file__).with_name("words.toml").read_text(encoding="utf-8"))


@functools.cache
def senses(topic: str) -> dict[str, str]:
    """The sense of each word of a topic."""
    lists = word_lists()[topic].items()
    return {word: sense for sense, words in lists for word in folded(words).split()}


def mentioned(name: Any, topic: str) -> list[str]:
    """The senses of those words in a name that belong to the topic."""
    return [senses(topic)[word] for word in words_in(name) if word in senses(topic)]


def label_sense(name: Any) -> str | None:
    """What a column labels rows by, if its whole name says so: "counter", "scenario" or a time."""
    if not isinstance(name, str):
        return None
    if re.fullmatch(r"|#|\u2116|n\xb0|unnamed: ?\d+|level_\d", name.lower()):
        return "counter"
    found = mentioned(name, "labels")
    if not found or len(found) < len(words_in(name)):
        return None
    return next((sense for sense in found if sense != "counter"), "counter")


def time_sense(name: Any) -> str | None:
    """The part of a time that a name such as "Delivery hour" mentions."""
    return next((each for each in mentioned(name, "labels")[::-1] if each in TIME_PARTS), None)


def asset_sense(name: Any) -> str | None:
    """Whether a column of this name holds assets: "asset" if surely, "security" if perhaps."""
    found = mentioned(name, "assets")
    return None if not found else found[0] if len(words_in(name)) == 1 else "security"


def field_sense(name: Any) -> str | None:
    """What a name such as "Adj Close" says about one asset, if it says nothing else."""
    words = [word for word in words_in(name) if word not in senses("qualifiers")]
    found = [senses("fields").get(word) for word in words]
    if not found or None in found:
        return None
    return next((sense for sense in found if sense != "price"), "close")


def summary_sense(label: Any) -> str | None:
    """Whether a label names a statistic: "total" (or a spread), "middle" or "other"."""
    found = [senses("summaries").get(word) for word in words_in(label) if not is_year(word)]
    return None if None in found else next((each for each in found if each != "beside"), None)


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
            for month, forms in enumerate(folded(names).split(), 1)
            for name in forms.split("/")
        }
        cut: dict[str, set[int]] = {}
        for name, month in whole.items():
            for length in range(SHORTEST_MONTH, len(name)):
                cut.setdefault(name[:length], set()).add(month)
        languages.append({name: min(each) for name, each in cut.items() if len(each) == 1} | whole)
    return languages


@functools.cache
def month_words() -> frozenset[str]:
    """The names of months in any language."""
    return frozenset().union(*month_names())


def months_of(words: set[str]) -> dict[str, int]:
    """The months in the language that knows most of these words."""
    return max(month_names(), key=lambda months: len(words & months.keys()))
