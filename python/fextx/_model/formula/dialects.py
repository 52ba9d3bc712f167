"""Stata's and R's spellings, and ours for each."""

import re
from collections.abc import Container

_PANEL = "with panel=(unit, time)"
_LAG = f"write l(x, 1), {_PANEL}"
_CATEGORICAL = "write C(f), or C(f, ref=level)"
_FUNCTIONS = {
    **dict.fromkeys(("lag", "Lag", "L", "L.", "shift", "flag"), _LAG),
    **dict.fromkeys(("lead", "Lead", "F", "F."), f"write f(x, 1), {_PANEL}"),
    **dict.fromkeys(("diff", "D", "D.", "fdiff"), f"write d(x, 1), {_PANEL}"),
    **dict.fromkeys(("as.factor", "as.character", "relevel", "i.", "ordered"), _CATEGORICAL),
    **dict.fromkeys(("ns", "rcs", "cr", "s", "spline"), "for a spline, write bs(x, df)"),
    **dict.fromkeys(("standardize", "standardise", "std", "center"), "write scale(x)"),
    **dict.fromkeys(("as.numeric", "as.integer", "ifelse"), "a comparison is I(x > 0)"),
    "offset": "pass offset= to fepois or feglm",
    "c": "a list goes in square brackets, as in I(state in ['CA', 'NY'])",
}
_OPERATOR = re.compile(r"([LFDSlfds])([0-9]{0,6})")
_PREFIXED = re.compile(r"(ib[0-9]+|[ic]|(?:[LFDSlfds][0-9]{0,6}){1,4})\.(.+)")
_RANGE = re.compile(r"([LFlf])\(([0-9]+)[/:]([0-9]+)\)\.(\w+)")
_WORD_END, _WORD_START = re.compile(r"(?<![\w.#])[\w.#]*\Z"), re.compile(r"[\w.#]*")
_NEARBY = 100


def advice_for_function(name: str) -> str | None:
    return _FUNCTIONS.get(name)


def advice_for_column(name: str, known: Container[str]) -> str | None:
    """A name may hold dots, so `L.x` is Stata's only if the data has `x` and lacks `L.x`."""
    match = _PREFIXED.fullmatch(name)
    if match is None or name.rpartition(".")[2] not in known or len(name) > _NEARBY:
        return None
    if match[1] in ("i", "c") or match[1].startswith("ib"):
        return f"For Stata's {name}, write {_translated(name)}."
    return f"For Stata's {name}, write {_translated(name)}, {_PANEL}."


def advice_for_sign(text: str, position: int) -> str | None:
    """For a character that is no part of our language."""
    before, after = text[max(position - _NEARBY, 0) : position], text[position:][:_NEARBY]
    if after[0] == "!":
        return "write ~ for 'not', as in ~(x > 1)"
    for match in _RANGE.finditer(before + after) if after[0] == "." else ():
        if match.start(4) == len(before) + 1:
            ours = f"{match[1].lower()}({match[4]}, {match[2]}:{match[3]})"
            return f"for Stata's {match[0]}, write {ours}, {_PANEL}"
    if after[0] != "#":
        return None
    start, end = _WORD_END.search(before), _WORD_START.match(after)
    word = (start[0] if start else "") + (end[0] if end else "")
    names = re.split("#+", word)
    if not all(names):
        return "for Stata's a#b write a:b, and for a##b write a*b"
    return f"for Stata's {word}, write {_product(names, '##' in word)}"


def _product(names: list[str], has_margins: bool) -> str:
    """In Stata's products a bare name is categorical."""
    factors = [_translated(name if _PREFIXED.fullmatch(name) else f"i.{name}") for name in names]
    if len(set(factors)) > 1 or factors[0].startswith("C("):
        return ("*" if has_margins else ":").join(factors)
    powers = [factors[0], *(f"I({factors[0]}**{power})" for power in range(2, len(names) + 1))]
    return " + ".join(powers) if has_margins else powers[-1]


def _translated(name: str) -> str:
    if (match := _PREFIXED.fullmatch(name)) is None:
        return name
    prefix, ours = match[1], _translated(match[2])
    if prefix == "c":
        return ours
    if prefix.startswith("i"):
        return f"C({ours}, ref={prefix[2:]})" if prefix[2:] else f"C({ours})"
    for letter, count in reversed(_OPERATOR.findall(prefix.lower())):
        if letter == "d":  # Stata's D2 is the difference of the difference, and its S2 our d(x, 2)
            times = min(int(count or 1), 9)
            ours = "d(" * times + ours + ")" * times
        else:
            ours = f"{letter.replace('s', 'd')}({ours}, {count or 1})"
    return ours
