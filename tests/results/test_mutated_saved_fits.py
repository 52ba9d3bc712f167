"""A saved fit with something changed gives answers, or one of fextx's own errors."""

import copy
import io
import json
import pickle
import random
import zipfile
import zlib
from collections import Counter
from contextlib import suppress

import polars as pl
import pytest
from same_fit import untidy_panel

import fextx

pytestmark = pytest.mark.filterwarnings("ignore::fextx.FextxWarning")

ROWS = untidy_panel(300).with_columns(
    pl.col("sex").cast(pl.Enum(["M", "F"])),
    day=pl.date(2020, 1, pl.col("region") + 1),
    noon=pl.datetime("year", 1, 1, 12, time_zone="UTC"),
    rate=(pl.col("region") % 3).cast(pl.Decimal(5, 1)),
)
MODELS = [
    ("log(pay) ~ I(x**2) + sex*z | firm + noon", {"vcov": {"CRV1": "region"}, "weights": "w"}),
    ("y ~ i(year, x, ref=2001) + I(day) | sex^rate | d ~ z", {"ref": {"sex^rate": ("F", 1.0)}}),
    ("y ~ x | sex + day", {"vcov": "DK", "vcov_kwargs": {"time_id": "year"}}),
    ("y ~ x | firm[year, z] + sex[[I(z**2)]] + year", {}),
]
ODD_VALUES = [
    *(None, True, 0, -1, 2**70, 10**400, 1.5, float("nan"), "", "x", "sex", "\ud800", "\0"),
    *("I(", "log(sex)", "Enum", "Date", "Datetime", "Decimal", "Boolean", "Int8", "ns", "full"),
    *([], [[]], [None], ["x"], ["M", "M"], {}, {"level": None}, {"type": "Categorical"}),
]


def use(fit):
    """Asks all that a loaded fit can be asked."""
    term = next(iter(fit.coef()), "x")
    for ask in (
        lambda: (str(fit), fit._repr_html_(), fit.tidy(), fit.covariance),
        lambda: fit.tidy(levels=True),
        lambda: fit.fixef(se=True),
        lambda: [fit.fixef(effect) for effect in fit.spec.effects],
        lambda: fit.predict(ROWS),
        lambda: fit.predict_interval(ROWS),
        lambda: fit.contrast({term: 1}),
        lambda: fit.wald_test(f"{term} = 0"),
        lambda: fit.with_vcov("iid"),
        lambda: fit.__maketables_coef_table__,
        lambda: pickle.dumps(fit),
    ):
        with suppress(fextx.FextxError):
            ask()


def archive_of(members):
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w") as archive:
        for name, member in members.items():
            archive.writestr(zipfile.ZipInfo(name), member, zipfile.ZIP_DEFLATED)
    return content.getvalue()


def places(value):
    """Each container inside the JSON value, with each of its keys."""
    if isinstance(value, dict | list):
        for key in list(value) if isinstance(value, dict) else range(len(value)):
            yield value, key
            yield from places(value[key])


def changed_bytes(content, rng):
    changed = bytearray(content)
    for _ in range(rng.choice([1, 1, 2, 4])):
        at = rng.randrange(len(changed))
        changed[at : at + rng.choice([1, 1, 1, 0, 3])] = rng.randbytes(rng.choice([1, 1, 1, 0]))
    return bytes(changed)


def with_changed_manifest(members, rng):
    manifest = json.loads(members["manifest.json"])
    everywhere = list(places(manifest))
    container, key = rng.choice(everywhere)
    other, other_key = rng.choice(everywhere)
    if rng.random() < 0.15:
        del container[key]
    else:
        container[key] = copy.deepcopy(rng.choice([other[other_key], rng.choice(ODD_VALUES)]))
    return archive_of({**members, "manifest.json": json.dumps(manifest)})


def with_changed_estimates(members, rng):
    """The checksum is made right, so that the change reaches the reader."""
    content = changed_bytes(members["fit.bin"][:-4], rng)
    return archive_of({**members, "fit.bin": content + zlib.crc32(content).to_bytes(4, "little")})


def with_changed_members(members, rng):
    name = rng.choice(list(members))
    others = {other: member for other, member in members.items() if other != name}
    if rng.random() < 0.1:
        return archive_of(others)
    contents = [b"", b"[" * 100_000, *others.values(), *[changed_bytes(members[name], rng)] * 5]
    return archive_of({**members, name: rng.choice(contents)})


def with_changed_archive(members, rng):
    """Half of the changes fall in the directory at the end, which no checksum covers."""
    whole = archive_of(members)
    start = rng.choice([0, len(whole) - 140])
    return whole[:start] + changed_bytes(whole[start:], rng)


def members_of(formula, options, path):
    fit = fextx.feols(formula, ROWS, **options)
    fit.fixef(se=fit.inference.name != "DK")
    fit.save(path)
    with zipfile.ZipFile(path) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


@pytest.mark.parametrize(
    "mutate",
    [with_changed_manifest, with_changed_estimates, with_changed_members, with_changed_archive],
)
def test_a_mutant_is_refused_or_answers(mutate, tmp_path):
    rng, path, outcomes = random.Random(14), tmp_path / "fit", Counter()
    originals = [members_of(formula, options, path) for formula, options in MODELS]
    for members in originals * 100:
        path.write_bytes(mutate(members, rng))
        try:
            fit = fextx.load(path)
        except fextx.FextxError:
            outcomes["refused"] += 1
        else:
            outcomes["opened"] += 1
            use(fit)
    assert outcomes["refused"] > 30 and outcomes["opened"] > 0
