"""Text files with a few bytes changed give a fit or one of fextx's own errors."""

import faulthandler
import gzip
import random

import pytest

import fextx
from fextx._sources.files import decoding

pytestmark = pytest.mark.filterwarnings("ignore::fextx.FextxWarning")

CLEAN = "y,x,g,day\n" + "".join(
    f'{i * i % 7}.25,{i % 5 - 2},"g {i % 2}",2020-01-{13 + i % 3}\n' for i in range(9)
)
SAMPLES = {
    "csv": CLEAN.encode(),
    "tsv": CLEAN.replace(",", "\t").replace("\n", "\r\n").encode(),
    "european": ("Löhne\n\n" + CLEAN.replace(",", ";").replace(".25", ",25 €")).encode("cp1252"),
    "spaces": CLEAN.replace(",", " ").encode(),
    "utf-16": CLEAN.encode("utf-16"),
    "gzip": gzip.compress(CLEAN.encode(), mtime=0),
}
FORMULAS = ["y ~ x | g", "y ~ x + g | day", "log(y) ~ C(x)"]
PIECES = [
    *(bytes([byte]) for byte in b'",;\t |\n\r\0.-+e%\xff\x1b'),
    *(b'""', b"NA", b"inf", b"1e999", b"9" * 25, b"1,234", b"true", b"Total", b"31/02/2020"),
    *(text.encode() for text in ("\ufeff", "\u00a0", "\u2212", "\u2028", "$", "e\u0301")),
]


def mutated(sample, rng):
    contents = bytearray(sample)
    for _ in range(rng.choice([1, 1, 2, 5])):
        at, other = rng.randrange(len(contents) + 1), rng.randrange(len(sample))
        new = rng.choice([b"", rng.choice(PIECES), rng.randbytes(1), sample[other : other + 20]])
        contents[at : at + rng.choice([0, 0, 1, 1, 4, len(sample)])] = new
    return bytes(contents)


@pytest.fixture
def no_hang():
    faulthandler.dump_traceback_later(300, exit=True, file=2)
    yield
    faulthandler.cancel_dump_traceback_later()


@pytest.mark.parametrize("name", SAMPLES)
@pytest.mark.usefixtures("no_hang")
def test_a_mutated_file_gives_a_fit_or_a_typed_error(tmp_path, monkeypatch, name):
    path, rng, errors = tmp_path / "a.txt", random.Random(name), 0
    path.write_bytes(SAMPLES[name])
    assert [fextx.feols(formula, path).nobs for formula in FORMULAS] == [9, 9, 9]
    for _ in range(50):
        contents = mutated(SAMPLES[name], rng)
        path.write_bytes(contents)
        monkeypatch.setattr(decoding, "CHUNK_CHARACTERS", rng.choice([64, 2**22]))
        try:
            fit = fextx.feols(rng.choice(FORMULAS), path, stream=rng.random() < 0.2)
        except fextx.FextxError as error:
            errors += 1
            # Only a decompressor may fail; anything else that was caught is the reader's fault.
            assert name == "gzip" or "damaged, or is not a table of text (" not in str(error)
        else:
            assert name == "gzip" or 0 < fit.nobs <= contents.count(b"\n") + contents.count(b"\r")
    assert errors
