"""Globs that take in a group's files and later ones like them, and a pattern for the id in their names."""

import glob
import re
from collections.abc import Collection, Iterator

from dcee_pipeline.ingest.files.archives import fits_glob, is_archive

# The shape of a path is the path with these marks in place of the parts that change from file to file.
_ANY = "\0"  # an id, or a word of a date
_NUMBER = "\1"
# Digits with the punctuation of a date or time, but not a version as in "SamplesV2", or the end of ".bz2".
_CHANGING_NUMBER = r"(?<![A-Za-z]V)(?!(?<=bz)2$)\d[\d\-_:T]*(?<=\d)"
_LONG_NAMES = (
    "january|february|march|april|june|july|august|september|october|november|december"
    "|(mon|tues|wednes|thurs|fri|satur|sun)day"
)
_SHORT_NAMES = "jan|feb|mar|apr|may|jun|jul|aug|sept?|oct|nov|dec|mon|tue|wed|thu|fri|sat|sun|[ap]m"
_WORD_OF_A_DATE = re.compile(
    rf"""(?<![^\W\d_])(
        {_LONG_NAMES}
        # A short name could be any word, unless it is beside a number or is all of a folder's or file's name.
        | ({_SHORT_NAMES})(?=[ _.-]?\d|,?[ _-]({_SHORT_NAMES})[ _-]\d) | (?<=\d)({_SHORT_NAMES}|st|nd|rd|th)
        | (?<=\d[ _.-])({_SHORT_NAMES}) | (?<![^/])({_SHORT_NAMES})(?=[/.]) | (?<=[_-])({_SHORT_NAMES})(?=\.)
        # A month in any language: before "31, 2024", or between "31" and "2024".
        | [^\W\d_]{{3,9}}(?=\ \d\d?,\ \d{{4}}) | ((?<=\d[ -])|(?<=\d\.\ ))[^\W\d_]{{3,9}}(?=[ -]20\d\d(?![\d-]))
    )(?![^\W\d_])""",
    re.IGNORECASE | re.VERBOSE,
)


def without_dates(name: str, replacement: str) -> str:
    """Return the name with `replacement` in place of each month, weekday and other word of a date."""
    return _WORD_OF_A_DATE.sub(lambda _: replacement, name)


def globs_for(files: list[str], others: list[str], ids: Collection[str], by_name: bool) -> list[str]:
    """Return the widest globs that take these files and none of the `others`.

    `by_name` says that it is a file's name that tells what it holds, so that no glob may take a whole folder.
    """
    by_depth_and_extension: dict[tuple[int, str], list[str]] = {}
    for name in files:
        by_depth_and_extension.setdefault((name.count("/"), _extension(name)), []).append(name)
    id_pattern = _id_pattern(ids)
    globs = []
    for names in by_depth_and_extension.values():
        globs += _globs_for_alike(names, others, id_pattern, by_name)
    return globs


def _globs_for_alike(names: list[str], others: list[str], id_pattern: str, by_name: bool) -> list[str]:
    """Return one glob for all the names if one will do, or else one for each shape, or else the names themselves."""
    for pattern in _candidate_globs(names, id_pattern, by_name):
        if all(_fits(name, pattern) for name in names) and not any(_fits(name, pattern) for name in others):
            return [pattern]
    patterns = list(dict.fromkeys(_as_glob(_shape(name, id_pattern)) for name in names))
    takes_others = any(_fits(name, pattern) for name in others for pattern in patterns)
    return names if takes_others else patterns


def _fits(name: str, pattern: str) -> bool:
    return fits_glob(name.split("/"), pattern.split("/"))


def _extension(name: str) -> str:
    """Return a name's ending with that of any compression, such as ".csv.gz"."""
    match = re.search(r"\.\w+(?:\.(?:gz|bz2|xz))?$", name)
    return match[0] if match else ""


def _id_pattern(ids: Collection[str]) -> str:
    """Return a regular expression for any of these ids as a whole word. With no ids, it matches nothing."""
    longest_first = sorted(ids, key=len, reverse=True)
    choices = "|".join(map(re.escape, longest_first)) or "(?!)"
    return rf"(?<![^\W_])(?:{choices})(?![^\W_])"


def _shape(name: str, id_pattern: str) -> str:
    """Return the path with a mark in place of each id, word of a date and number."""
    # A number that is an id may equally be part of a date, so it is left to be marked as a number.
    shape = re.sub(id_pattern, lambda match: match[0] if match[0].isdecimal() else _ANY, name)
    shape = without_dates(shape, _ANY)
    return re.sub(_CHANGING_NUMBER, _NUMBER, shape)


def _as_glob(shape: str) -> str:
    """Return the glob that takes every path of this shape."""
    pattern = glob.escape(shape).replace(_ANY, "*").replace(_NUMBER, "[0-9]*")
    return re.sub(r"\*+", "*", pattern)


def _candidate_globs(names: list[str], id_pattern: str, by_name: bool) -> Iterator[str]:
    """Yield globs that may take all these paths of one depth, the widest first."""
    split_shapes = [_shape(name, id_pattern).split("/") for name in names]
    *folders, file = [_shared_glob(level) for level in zip(*split_shapes, strict=True)]
    place = "".join(f"{folder}/" for folder in folders)
    # A folder may be given over to one source. An archive, or a participant's own folder, may gain other kinds.
    if folders and not by_name:
        has_fixed_name = "*" not in folders[-1].partition("=")[0]
        if has_fixed_name and not is_archive(folders[-1]):
            yield f"{place}*{_extension(names[0])}"
    yield place + file


def _shared_glob(shapes: tuple[str, ...]) -> str:
    """Return a glob for one level of the paths, which keeps the whole words that they all start and end with."""
    if len(set(shapes)) == 1:
        return _as_glob(shapes[0])
    start = _shared_start(shapes)
    reversed_rests = [shape[len(start) :][::-1] for shape in shapes]
    end = _shared_start(reversed_rests)[::-1]
    # Letters that today's names happen to share say nothing of tomorrow's.
    start = re.sub(r"[^\W_]+$", "", start)
    end = re.sub(r"^[^\W_]+", "", end)
    return _as_glob(start + _ANY + end)


def _shared_start(names: Collection[str]) -> str:
    """Return the longest text that all the names start with."""
    start = ""
    for letters in zip(*names, strict=False):
        if len(set(letters)) > 1:
            break
        start += letters[0]
    return start


def telling_words(files: list[str], ids: Collection[str]) -> list[str]:
    """Return the words that sort these files into kinds, as `phone` and `watch` do, if each path has at most one."""
    id_pattern = _id_pattern(ids)
    words_of_files = [set(re.findall(r"[^\W\d_]+", _shape(name, id_pattern))) for name in files]
    common = set.intersection(*words_of_files)
    own_words = [words - common for words in words_of_files]
    if any(len(words) > 1 for words in own_words):
        return []
    return sorted(set().union(*own_words))


def id_in_names(files: list[str], ids: Collection[str]) -> str | None:
    """Return a regular expression that captures an id from every path, if at least half of those ids are known."""
    id_pattern = _id_pattern(ids)
    example = next((name for name in files if re.search(id_pattern, name)), "")
    best_pattern = None
    most_known = 0
    for pattern in _patterns_around_ids(example, id_pattern):
        matches = [re.search(pattern, name) for name in files]
        captured = {match[1] for match in matches if match}
        known = len(captured.intersection(ids))
        if all(matches) and known > most_known and 2 * known >= len(captured):
            best_pattern = pattern
            most_known = known
    return best_pattern


def _patterns_around_ids(example: str, id_pattern: str) -> Iterator[str]:
    """Yield, for each id in the path, a strict and a loose regular expression that capture what stands in its place."""
    for match in re.finditer(id_pattern, example):
        before = example[: match.start()].rpartition("/")[2]
        after, *deeper_levels = example[match.end() :].split("/")
        start = _with_any_date(before)
        below = "/[^/]+" * len(deeper_levels)
        yield rf"(?:^|/){start}([^/]+?){_with_any_date(after)}{below}$"
        yield rf"(?:^|/){start}([^/]+?){re.escape(after[:1])}[^/]*{below}$"


def _with_any_date(text: str) -> str:
    """Return a regular expression for this text with any other numbers, month and weekday."""
    escaped = re.escape(without_dates(text, _ANY))
    return re.sub(r"\d+", r"\\d+", escaped).replace(_ANY, r"[^\d/]+")
