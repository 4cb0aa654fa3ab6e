"""The order of a folder's pictures, from the numbers, dates and times in their names."""

import collections
import contextlib
import datetime
import fnmatch
import itertools
import re
import warnings
from collections.abc import Callable, Hashable, Iterator, Sequence
from decimal import Decimal
from pathlib import Path
from typing import NamedTuple

_MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
_YEAR, _MONTH = r"(?:19|20)\d\d", rf"\d\d?|(?:{'|'.join(_MONTHS)})[a-z]*"
_DATES = {
    "ymd": rf"(?P<y>{_YEAR})(?:[-_. ]|(?=\d{{4}}))(?P<m>{_MONTH})[-_. ]?(?P<d>\d\d?)",
    "dmy": rf"(?P<d>\d\d?)[-_. ]?(?P<m>{_MONTH})[-_. ]?(?P<y>{_YEAR})",
    "mdy": rf"(?P<m>{_MONTH})[-_. ]?(?P<d>\d\d?),?[-_. ]?(?P<y>{_YEAR})",
}
_CLOCK = r"(?P<H>\d\d?)[-_.:h]?(?P<M>\d\d)(?:[-_.:m]?(?P<S>\d\d))?(?:[.,](?P<fraction>\d+))?(?:[\s_-]?(?P<half>[ap])m)?"
_STAMPS = [rf"(?<!\d){date}(?:(?:[-_ t]*|\sat\s){_CLOCK})?" for date in _DATES.values()]
_TIME_ALONE = r"(?<!\d)(?P<H>\d\d)(?P<mark>[-_.:])(?P<M>\d\d)(?P=mark)(?P<S>\d\d)(?:[.,](?P<fraction>\d+))?(?!\d)"
_DAY, _WHEN = 86_400, "\0"  # what stands before a time, once it has been turned into seconds

# What the text before a number, or after it, says of it.
_COUNTS = re.compile(rf"(?:{_WHEN}|(?<![a-z])(?:t|tp|time|f|fr|frame|n|idx|index|seq)[-_ =#]*)$")
_SELECTS = re.compile(
    r"(?<![a-z])(?:c|ch|channel|w|z|slice|plane|cam|camera|view|pos|position|xy|series|site|well)[-_ =]*$"
)
_SETS = re.compile(r"(?<![a-z])(?:exp|exposure|gain|iso|temp)[-_ =]*$")
_UNIT = re.compile(r"[-_ ]?(?:[mu\u00b5\u03bcn]s|db|nm)(?![a-z])")
_MOST_STRAYS = 0.25  # against the frames; more are a second sequence
_ROLLING_OVER = (23, 59, 99, 999, 9999)
_ADVICE = "pick one sequence with match= or --match and a pattern of names, or take them all with '*'"


class _Name(NamedTuple):
    path: Path
    texts: tuple[str, ...]  # around the numbers
    numbers: tuple[Decimal, ...]


def _seconds(found: re.Match[str]) -> Decimal:
    parts = collections.defaultdict(str, found.groupdict(""))
    hour, minute, second = (int(parts[key] or 0) for key in "HMS")
    hour = hour % 12 + 12 * (parts["half"] == "p") if parts["half"] else hour
    month = _MONTHS.index(parts["m"][:3]) + 1 if parts["m"].isalpha() else int(parts["m"] or 1)
    time = datetime.datetime(int(parts["y"] or 1), month, int(parts["d"] or 1), hour, minute, second)
    return (time - datetime.datetime.min) // datetime.timedelta(seconds=1) + Decimal(f"0.{parts['fraction']}")


def _readings(stems: list[str], pattern: str) -> Iterator[tuple[Decimal, list[str]]]:
    """If most names hold a time of this form: the seconds that they span, and the names with it as one number."""
    found = {i: match for i, stem in enumerate(stems) if (match := re.search(pattern, stem))}
    forms = [re.sub(r"\d+", "0", stem) for stem in stems]
    if 2 * len(found) <= len(stems) or {forms[i] for i in found} & {x for i, x in enumerate(forms) if i not in found}:
        return  # the others of the same form show that it is a counter, which passes through 2000
    with contextlib.suppress(ValueError):  # there is no such day
        times = {i: _seconds(match) for i, match in found.items()}
        rising = sorted(times.values())
        gap, dawn = max(((b - a, a) for a, b in itertools.pairwise(rising)), default=(0, 0))
        if pattern == _TIME_ALONE and gap > _DAY / 2:  # it ran past midnight
            times = {i: time + _DAY * (time <= dawn) for i, time in times.items()}
        timed = {
            i: f"{stems[i][: m.start()]}{_WHEN}{times[i]:.9f}{_WHEN}{stems[i][m.end() :]}" for i, m in found.items()
        }
        yield max(times.values()) - min(times.values()), [timed.get(i, stem) for i, stem in enumerate(stems)]


def _timed(stems: list[str]) -> list[str]:
    """Where day and month could be either way round, the shorter recording is the likelier."""
    dated = [reading for pattern in _STAMPS for reading in _readings(stems, pattern)]
    return min(dated or _readings(stems, _TIME_ALONE), key=lambda reading: reading[0], default=(0, stems))[1]


def _parsed(paths: list[Path]) -> list[_Name]:
    stems = _timed([path.stem.lower() for path in paths])
    # Both "take1.9, take1.10" and "0.25, 0.5" occur. In the first, what follows the point counts up by one.
    tails = [found[1] for stem in stems if (found := re.search(r"\d\.(\d+)", stem))]
    counts = len(set(map(len, tails))) > 1 and _consecutive(sorted(map(int, set(tails))))
    decimal = "" if counts and any(tail.endswith("0") for tail in tails) else r"(?:\.\d+)?"
    pieces = [re.split(rf"((?:(?<![^_= ])-)?\d+{decimal})", stem) for stem in stems]
    if all(any(number.startswith("-") for number in parts[1::2]) for parts in pieces):  # then it is a dash
        pieces = [re.split(rf"(\d+{decimal})", stem) for stem in stems]
    named = zip(paths, pieces, strict=True)
    return [_Name(path, tuple(parts[::2]), tuple(map(Decimal, parts[1::2]))) for path, parts in named]


def _consecutive(rising: Sequence[Decimal | int]) -> bool:
    return all(b - a == 1 for a, b in itertools.pairwise(rising))


def _groups(names: list[_Name], key: Callable[[_Name], Hashable]) -> list[list[_Name]]:
    """The largest first."""
    groups = collections.defaultdict(list)
    for name in names:
        groups[key(name)].append(name)
    return sorted(groups.values(), key=len, reverse=True)


def _several(names: Sequence[_Name], why: str) -> ValueError:
    examples = " and ".join(name.path.name for name in names[:2])
    return ValueError(f"{names[0].path.parent} holds several sequences, such as {examples}: {why}; {_ADVICE}")


def _order(names: list[_Name]) -> tuple[list[_Name], int | None]:
    """Sort names that differ only in their numbers. Also gives which of those counts the frames, if one does."""
    texts, columns = names[0].texts, list(zip(*(name.numbers for name in names), strict=True))

    def tell_apart(places: list[int]) -> bool:
        return len({tuple(name.numbers[i] for i in places) for name in names}) == len(names)

    varying = [i for i, column in enumerate(columns) if len(set(column)) > 1] or [len(columns) - 1]
    if not tell_apart(varying):
        raise _several(_groups(names, lambda name: name.numbers)[0], "they have the same number")
    plain = [i for i in varying if not (_SETS.search(texts[i]) or _UNIT.match(texts[i + 1]))]
    varying = plain if plain and tell_apart(plain) else varying
    beside = next((i for i in varying if _SELECTS.search(texts[i]) and not tell_apart([i])), None)
    if beside is not None:
        raise _several([run[0] for run in _groups(names, lambda name: name.numbers[beside])], "they run side by side")
    alone = [i for i in varying if tell_apart([i])]
    dense = [i for i in alone if max(columns[i]) - min(columns[i]) < 2 * len(names)]
    counters = [i for i in alone if _COUNTS.search(texts[i])] or dense or [i for i in alone if i == varying[0]]
    if counters:
        return sorted(names, key=lambda name: name.numbers[counters[0]]), counters[0]
    names = sorted(names, key=lambda name: [name.numbers[i] for i in varying])
    runs = _groups(names, lambda name: tuple(name.numbers[i] for i in varying[:-1]))
    inner, outer = columns[varying[-1]], texts[varying[-2]]
    restarts = len({run[0].numbers[varying[-1]] for run in runs}) == 1 and max(inner) not in _ROLLING_OVER
    if restarts and not outer.endswith(_WHEN) and max(columns[varying[-2]]) < 1e9:  # those are seconds, and their parts
        raise _several([run[0] for run in runs], "their last number starts again")
    return names, None


def _sequence(names: list[_Name]) -> tuple[list[_Name], int | None]:
    """`_order` for names of several forms. Those that do not belong are left out."""
    main, *others = _groups(names, lambda name: name.texts)
    odd = [name for group in others for name in group]
    if len(odd) > max(_MOST_STRAYS * len(main), len(main) > 1):
        for end in (0, -1):  # one counter may run through them all
            counter = sorted(name.numbers[end] for name in names)
            alike = len({name.texts[0] for name in names}) == 1 and end == 0
            if len(set(counter)) == len(names) and (alike or _consecutive(counter)):
                return sorted(names, key=lambda name: name.numbers[end]), end
        if len(others[0]) > max(_MOST_STRAYS * len(main), len(main) > 1):
            raise _several([main[0], others[0][0]], "their names differ")
    kept, place = _order(main)
    if place is not None:  # a frame that was renamed, such as f007_bad, still has its place
        taken, (first, last) = {name.numbers[place] for name in kept}, (kept[i].numbers[place] for i in (0, -1))
        for name in odd:
            if name.texts[: place + 1] == kept[0].texts[: place + 1] and len(name.numbers) > place:
                number = name.numbers[place]
                if first - 1 <= number <= last + 1 and number not in taken and not _UNIT.match(name.texts[place + 1]):
                    kept.append(name)
                    taken.add(number)
        kept.sort(key=lambda name: name.numbers[place])
    if strays := [name.path.name for name in set(odd) - set(kept)]:
        warnings.warn(
            f"passing over {', '.join(sorted(strays)[:4])}{' and more' * (len(strays) > 4)} in {kept[0].path.parent}: "
            f"the frames are named like {kept[0].path.name}. match= or --match says which names to take",
            stacklevel=2,
        )
    return kept, place


def numbered(folder: Path, suffixes: Sequence[str], match: str | None = None) -> dict[int, Path]:
    """A folder's frames in order, by the counter in their names, or where there is none by their place.

    `match` is a pattern of the names to take. "*" takes all that hold a number, in the order of their text and numbers.
    """
    matching = (path for path in sorted(folder.iterdir()) if fnmatch.fnmatch(path.name, match or "*"))
    visible = (path for path in matching if not path.name.startswith(".") and path.suffix.lower() in suffixes)
    paths = [path for path in visible if re.search(r"\d", path.stem) and path.is_file()]
    if not paths:
        return {}
    names, place = _parsed(paths), None
    if match == "*":
        names.sort(key=lambda name: list(zip(name.texts, name.numbers, strict=False)))
    else:
        names, place = _sequence(names)
    counted = place is not None and all(str(name.numbers[place]).isdecimal() for name in names)
    numbers = [int(name.numbers[place or 0] if counted else re.findall(r"\d+", name.path.stem)[-1]) for name in names]
    rising = all(a < b for a, b in itertools.pairwise(numbers))
    return dict(zip(numbers if rising else itertools.count(), (name.path for name in names), strict=False))
