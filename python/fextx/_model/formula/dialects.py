"""Stata's and R's spellings, and ours for each."""

import re
from collections.abc import Container

from fextx._errors import FormulaError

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
    **dict.fromkeys(
        ("missing", "mi", "is.na", "isna", "isnull"),
        "write subset=pl.col('x').is_not_null(), or for a number x == x, which is missing with x",
    ),
    **dict.fromkeys(("inrange", "between"), "write (x >= 1) & (x <= 5)"),
    "inlist": "write x in [1, 2]",
    "offset": "pass offset= to fepois or feglm",
    "c": "a list goes in square brackets, as in I(state in ['CA', 'NY'])",
}
_OPTIONS = {
    "absorb": "List the effects after a bar in the formula, as in 'y ~ x | firm + year'.",
    "exposure": "In fepois, fenegbin and feglm its logarithm is the offset: offset='log(pop)'.",
    "family": "Least squares has none: call feglm, fepois or fenegbin.",
    "offset": "fepois, fenegbin and feglm have one. In least squares write I(y - z) ~ x.",
    "vce": "Write vcov='hetero', or cluster='firm'.",
}
_VALUES = {
    "family": {
        **dict.fromkeys(("binomial", "bernoulli", "binary"), "'logit' or 'probit'"),
        **dict.fromkeys(("logit", "logistic", "xtlogit"), "'logit'"),
        **dict.fromkeys(("poisson", "ppml", "ppmlhdfe"), "'poisson'"),
        **dict.fromkeys(("negbin", "nbreg", "nb", "nbinomial", "negativebinomial"), "'negbin'"),
        **dict.fromkeys(("gaussian", "normal"), "'gaussian'"),
        "quasipoisson": "'poisson', with robust or clustered errors",
        "gamma": "'gamma', which has the log link and not R's inverse link",
        "probit": "'probit'",
    },
    "vcov": dict.fromkeys(("robust", "white", "hc"), "'hetero'"),
}
_OPERATOR = re.compile(r"([LFDSlfds])([0-9]{0,6})")
_PREFIXED = re.compile(r"(ib[0-9]+|[ic]|(?:[LFDSlfds][0-9]{0,6}){1,4})\.(.+)")
_RANGE = re.compile(r"([LFlf])\(([0-9]+)[/:]([0-9]+)\)\.(\w+)")
_WORD_END, _WORD_START = re.compile(r"(?<![\w.#])[\w.#]*\Z"), re.compile(r"[\w.#]*")
_QUOTED_OR_SIGN = re.compile(r"""`[^`]*`|'[^']*'|"[^"]*"|[()\[\]|~]""")
_INSTRUMENTED = re.compile(r"\(\s*([\w.]+(?:\s+[\w.]+)*)\s*=\s*([\w.]+(?:\s+[\w.]+)*)\s*\)")
_NEARBY = 100


def advice_for_function(name: str) -> str | None:
    return _FUNCTIONS.get(name)


def advice_for_instruments(text: str) -> str | None:
    """For a text that begins with Stata's `(d = z)`."""
    if (match := _INSTRUMENTED.match(text[:_NEARBY].lstrip())) is None:
        return None
    endogenous, instruments = (" + ".join(side.split()) for side in match.groups())
    return f"for Stata's {match[0]}, end the formula with | {endogenous} ~ {instruments}"


def advice_for_term(word: str) -> str | None:
    """For a word of a restriction or a contrast that names no term."""
    if word.startswith("_b["):
        return "write a term's name without Stata's _b[]"
    if "^" in word:
        return "write ** for a power"
    if word.startswith("i."):
        return f"for Stata's {word[:_NEARBY]}, write {word[2:_NEARBY]}"
    return None


def advice_for_option(name: str) -> str | None:
    return _OPTIONS.get(name)


def advice_for_value(option: str, value: object) -> str | None:
    ours = (
        _VALUES[option].get(re.sub(r"[\s._-]", "", value.lower())) if type(value) is str else None
    )
    return ours and f"For {value!r} write {ours}."


def refuse_one_sided(option: str, text: str) -> None:
    """fixest writes an option as a formula without an outcome, whose ~ would be our 'not'."""
    if not text.lstrip().startswith("~"):
        return
    rest = text.lstrip()[1:].strip()
    if option == "subset" and (rest.startswith("(") or advice_for_function(rest.partition("(")[0])):
        return
    negation = " For 'not', write ~(...)." if option == "subset" else ""
    raise FormulaError(
        f"{option} is not a formula, as it is in fixest, and its ~ would mean 'not'. "
        f"Write {option}={rest[:_NEARBY]!r}.{negation}"
    )


def advice_for_column(name: str, known: Container[str]) -> str | None:
    """A name may hold dots, so `L.x` is Stata's only if the data has `x` and lacks `L.x`."""
    if name.lstrip().startswith("~"):
        return "An option is not a formula, as it is in fixest: write it without the ~."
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
    spell = _effect if _is_among_effects(text, position) else _product
    return f"for Stata's {word}, write {spell(names, '##' in word)}"


def _is_among_effects(text: str, position: int) -> bool:
    """Whether this lies after a bar, in a part that has no instruments."""
    depth, is_after_bar, has_tilde = 0, False, False
    for sign in _QUOTED_OR_SIGN.finditer(text):
        depth += (sign[0] in ("(", "[")) - (sign[0] in (")", "]"))
        if depth == 0 and sign[0] == "|":
            if sign.start() > position:
                break
            is_after_bar, has_tilde = True, False
        has_tilde |= depth == 0 and sign[0] == "~"
    return is_after_bar and not has_tilde


def _effect(names: list[str], has_margins: bool) -> str:
    """As in reghdfe's `absorb`, where a continuous name gives each level a slope."""
    slopes = [name[2:] for name in names if name.startswith("c.")]
    effect = "^".join(name.removeprefix("i.") for name in names if not name.startswith("c."))
    if not effect:
        return f"{_product(names, has_margins)} before the bar"
    if not slopes:
        return effect
    slope = slopes[0] if len(slopes) == 1 else f"I({' * '.join(slopes)})"
    return f"{effect}[{slope}]" if has_margins else f"{effect}[[{slope}]]"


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
