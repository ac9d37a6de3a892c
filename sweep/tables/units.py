"""Splitting a column's header into its name and its unit of time."""

import re
import unicodedata
from typing import NamedTuple

_SPELLINGS = {
    1e-6: "µs μs us usec microsecond microseconds",
    1e-3: "ms msec msecs millis millisec millisecond milliseconds",
    1.0: "s sec secs second seconds sek sekunden seg segundos secondes",
    60.0: "min m mins minute minutes minuten minutos",
    3600.0: "h hr hrs hour hours std stunden horas heures",
    86400.0: "day d days",
    604800.0: "week wk weeks",
}
SECONDS_IN = {word: seconds for seconds, words in _SPELLINGS.items() for word in words.split()}
NAMES = {seconds: words.split()[0] for seconds, words in _SPELLINGS.items()}

_CLOCK = re.compile(
    r"(?<![a-z])(?:\[?h{1,2}\]?[:_]?mm?[:_]?ss|mm?[:_]ss|mmss|min:sec|h{1,2}[:_]mm|hhmm)(?![a-z])"
)
_PER = re.compile(r"(?:(?<![a-z])per[ _]?|1? ?/ ?)(half[ _-]?|\d+[ _-]?)?([a-z]+)|(hourly)")


class Header(NamedTuple):
    name: str  # The name has no unit, capitals, spaces or punctuation.
    seconds: float | None = None  # The unit of its values is so long, as 60 in "AHT (min)".
    per: float | None = None  # It counts over so many seconds, as 3,600 in "calls per hour".
    clock: str | None = None  # A cell such as 3:20 is "mm:ss" or "hh:mm", if the header says.


def _words(text: str) -> list[str]:
    return re.findall(r"[^\W_]+", text)


def header_of(text: str) -> Header:
    text = unicodedata.normalize("NFKC", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", str(text))).casefold()
    seconds, per, clock = None, None, None
    if found := _CLOCK.search(text):
        hours, with_seconds = "h" in found[0], "s" in found[0]
        clock = None if hours and with_seconds else "hh:mm" if hours else "mm:ss"
        text = text.replace(found[0], " ")
    if (found := _PER.search(text)) and (found[3] or found[2] in SECONDS_IN):
        count = 0.5 if "half" in found[0] else float(re.sub(r"\D", "", found[1] or "1"))
        per, text = count * SECONDS_IN[found[2] or "h"], text.replace(found[0], " ")
    words, remarks = _words(text), set(_words(" ".join(re.findall(r"[(\[](.*?)[)\]]", text))))
    for i, word in reversed(list(enumerate(words))):
        # A short first word is seldom a unit: in "Min wait", it means minimum.
        is_unit = (
            word in SECONDS_IN
            and (len(word) > 3 or i > 0)
            and (len(word) > 1 or i == len(words) - 1)
            and (word not in ("week", "wk") or word in remarks)  # "Start week" is a date
        )
        if is_unit and seconds is None and len(words) > 1 and words[i - 1] != "of":
            seconds = SECONDS_IN[word]
            words[i - (i > 0 and words[i - 1] == "in") : i + 1] = []
    name = "".join(word for word in words if word not in remarks) or "".join(words)
    if seconds is None and (
        found := re.fullmatch(r"(.{3,}?)(milliseconds|seconds|minutes|secs|mins|hours)", name)
    ):
        name, seconds = found[1], SECONDS_IN[found[2]]
    return Header(name, seconds, per, clock)
