"""Any text gets a result or a FormulaError from the parsers, in work that grows with its length."""

import difflib
import math
import random
import re
import sys

import pytest

import fextx
from fextx._messages import nearest
from fextx._model import options as _options
from fextx._model.coding import specify
from fextx._model.description import Settings
from fextx._model.formula import parse, parse_restriction, tokens

FORMULAS = [
    "y ~ x + a*b - a | f^g + h",
    "log(y) + `net pay` ~ 0 + (a + b + x)**2 + a/x | d + e ~ z + w",
    "y ~ i(t, x, ref=-1) + C(a, Treatment(reference='it\\'s')) + [d ~ z] | C(f)",
    "sw(y, w) ~ csw0(x, I(x**2 // 3e-1)) + mvsw(a, b) | sw0(f, g:h)",
    'y ~ I((x > 1) & ~(a == "b") | np.log(x) % 2) + i(t, a, ref=True, ref2=1.5)',
]
TERMS = ["x", "x:z", "I(a - b)", "I(age ** 2)", "t::-1", "t::-10", "net pay", "1", "g[T.a]"]
RESTRICTIONS = [
    "x = 2*x:z + 1",
    "-(t::-1 + t::-10)/2e0 == -.5",
    "I(age**2)*3 + net pay = `1`",
    "g[T.a] - f[T.A-1] = Intercept + I(a - b)",
]
PIECES = [
    *"~|+-*/:^()[],=`'\"\\. \n019exé٣²\0\x1b\ud800",
    *("**", "==", "::", "1e308", "1e-320", "9" * 400, "I(", "C(", "i(", "sw(", "ref=", "[T."),
]


def mutants(seeds, count):
    rng = random.Random(0)
    for _ in range(count):
        text = rng.choice(seeds)
        for _ in range(rng.randint(1, 3)):
            start = rng.randrange(len(text) + 1)
            stop = start + rng.choice([0, 0, 1, 2, 6])
            donor = rng.choice(seeds)
            at = rng.randrange(len(donor))
            new = rng.choice(["", rng.choice(PIECES), donor[at : at + 8], text[start:stop] * 3])
            text = text[:start] + new + text[stop:]
        yield text


def results(read, texts):
    for text in texts:
        try:
            yield read(text)
        except fextx.FormulaError as error:
            assert all(line.isprintable() for line in str(error).split("\n", 2)), ascii(text)


def test_mutated_formulas():
    def read(text):
        models = parse(text)
        specify(models[-1], lambda name: name in ("a", "b"), Settings())
        return models[-1]

    models = list(results(read, mutants(FORMULAS, 4000)))
    assert 400 < len(models) < 3600
    assert all(parse(model.text) == [model] for model in models)


def test_mutated_restrictions():
    rows = list(results(lambda text: parse_restriction(text, TERMS), mutants(RESTRICTIONS, 4000)))
    assert 400 < len(rows) < 3600
    assert all(math.isfinite(x) for weights, value in rows for x in (value, *weights.values()))


def lines_run(work):
    """The lines of Python that `work` runs, each pass of a comprehension included."""
    count = 0

    def trace(*_):
        nonlocal count
        count += 1
        return trace

    previous = sys.gettrace()
    sys.settrace(trace)
    try:
        work()
    except fextx.FormulaError:
        pass
    finally:
        sys.settrace(previous)
    return count


def numbered(count, spelling="x{}"):
    return [spelling.format(number) for number in range(count)]


def restrict(text, terms=()):
    return parse_restriction(text, terms)


GROWING = {
    "terms": lambda n: parse("y ~ " + "+".join(numbered(n))),
    "signs": lambda n: parse("y ~ x" + " + -z" * n),
    "bars": lambda n: parse("y ~ x" + "|f" * n),
    "quotes": lambda n: parse("y ~ " + "'a' `b` " * n),
    "many names": lambda n: restrict("+".join(numbered(n)), numbered(n)),
    "loose names": lambda n: restrict("+".join(numbered(n, "I(x*{})")), numbered(n, "I(x * {})")),
    "scalings": lambda n: restrict(f"({'+'.join(numbered(n))})" + "*1" * n, numbered(n)),
    "restriction signs": lambda n: restrict("- " * n + "x0", numbered(n)),
    "levels": lambda n: restrict("+".join(numbered(n, "f[T.{}]")), numbered(n, "f{}")),
    "clusters": lambda n: _options.check_vcov({"CRV1": "+".join(numbered(n))}, None),
}


@pytest.mark.parametrize("name", GROWING)
def test_work_grows_in_step_with_the_text(name):
    short, long = (lines_run(lambda n=n: GROWING[name](n)) for n in (100, 400))
    assert long < 5 * short


def test_names_made_of_other_names_cannot_make_every_search_read_to_the_end():
    with pytest.raises(fextx.FormulaError, match="put them in backticks"):
        restrict("a+" * 20_000 + "a", ["a", "a+" * 20_000 + "b"])


def test_a_hint_compares_few_names_and_short_ones(monkeypatch):
    compared = []
    ratio = difflib.SequenceMatcher.ratio

    def counting(matcher):
        compared.append(max(len(matcher.a), len(matcher.b)))
        return ratio(matcher)

    monkeypatch.setattr(difflib.SequenceMatcher, "ratio", counting)
    known = numbered(300, "wage " * 100 + "{}")
    assert repr(known[123]) in nearest(known[123] + "?", known)
    assert 0 < len(compared) <= 100 and max(compared) <= 100


@pytest.mark.parametrize("pattern", [tokens.NUMBER, _options._SIZE.pattern])
def test_a_run_of_digits_is_matched_in_one_way(pattern):
    """Two repeats with only an optional point between them could share the run in any way."""
    assert not re.search(r"[+*]\\\.\?", pattern)


@pytest.mark.parametrize("run", ["9", "9.", ".", "`", "'", "\\", "(", "[", " ", "-", "|", "^"])
def test_the_longest_runs_are_refused(run):
    """Each would take minutes if a pattern backtracked over it."""
    text = "1" + run * (99_000 // len(run)) + "?`?"
    for read in (
        lambda: parse("y ~ " + text),
        lambda: restrict(text, TERMS),
        lambda: _options.check_options({"CRV1": text}, {}),
        lambda: _options.check_options(None, {"memory_limit": text}),
    ):
        with pytest.raises(fextx.FormulaError):
            read()


def test_a_size_beyond_any_float_is_refused():
    with pytest.raises(fextx.FormulaError, match="memory_limit"):
        _options.check_options(None, {"memory_limit": 10**400})
