"""A generalised fit is saved, printed, tabulated and drawn as a linear one is."""

import json
import pickle
import zipfile
from dataclasses import fields
from pathlib import Path

import matplotlib
import numpy as np
import polars as pl
import pytest
from same_fit import GENERALISED, untidy_outcomes

import fextx
from fextx._cli import main

matplotlib.use("Agg")
pytestmark = pytest.mark.filterwarnings("ignore::fextx.FextxWarning")

FRAME = untidy_outcomes()


def fitted(model, frame=FRAME):
    formula, options = GENERALISED[model]
    return fextx.feglm(formula, frame, **options)


def version_of(path):
    with zipfile.ZipFile(path) as archive:
        return json.loads(archive.read("manifest.json"))["version"], archive.read("fit.bin")[11]


@pytest.mark.parametrize("model", GENERALISED)
def test_a_saved_or_pickled_fit_is_the_same(model, tmp_path):
    fit = fitted(model)
    levels = fit.fixef(se=True)
    fit.save(tmp_path / "fit")
    assert version_of(tmp_path / "fit") == (2, 2)
    for loaded in (fextx.load(tmp_path / "fit"), pickle.loads(pickle.dumps(fit))):
        assert isinstance(loaded, fextx.GlmFit)
        for field in fields(fit)[:-1]:
            assert getattr(loaded, field.name) == getattr(fit, field.name), field.name
        assert str(loaded) == str(fit)
        assert loaded.fixef(se=True).equals(levels)
        for scale in ("response", "link"):
            np.testing.assert_array_equal(loaded.predict(FRAME, scale), fit.predict(FRAME, scale))
        with pytest.raises(fextx.DataError, match="rows"):
            loaded.resid()


def test_a_linear_fit_is_still_written_in_version_1(tmp_path):
    fextx.feols("y ~ x | firm", FRAME).save(tmp_path / "fit")
    assert version_of(tmp_path / "fit") == (1, 1)


@pytest.mark.parametrize("model", ["poisson", "negbin", "probit"])
def test_a_file_of_format_version_2_opens_whole(model):
    folder = Path(__file__).parents[1] / "saved" / "version-2"
    rows = pl.read_parquet(folder / "rows.parquet")
    loaded, fit = fextx.load(folder / f"{model}.fextx"), fitted(model, rows)
    assert (str(loaded), loaded.sample, loaded.spec) == (str(fit), fit.sample, fit.spec)
    np.testing.assert_allclose(loaded.predict(rows), fit.predict(rows), rtol=1e-7)
    errors = [each.fixef(se=True)["std_error"] for each in (loaded, fit)]
    np.testing.assert_allclose(*errors, rtol=1e-7)


def test_a_manifest_of_another_family_is_damage(tmp_path):
    fitted("poisson").save(tmp_path / "fit")
    with zipfile.ZipFile(tmp_path / "fit") as old, zipfile.ZipFile(tmp_path / "new", "w") as new:
        new.writestr("manifest.json", old.read("manifest.json").replace(b"poisson", b"gamma"))
        new.writestr("fit.bin", old.read("fit.bin"))
    with pytest.raises(fextx.DataError, match="damaged"):
        fextx.load(tmp_path / "new")


def test_a_summary_has_the_familys_statistics():
    fit = fitted("negbin")
    for shown in (str(fit), fit._repr_html_()):
        for part in ("Negative binomial", "log(pay)", "|z|", f"{fit.theta:.3f}", "chi2(1)"):
            assert part in shown
    assert "P>|t|" in str(fitted("gamma"))
    assert "R-squared" not in str(fitted("gamma"))


def test_a_table_sets_the_families_beside_a_linear_fit():
    fits = [fextx.feols("y ~ x | firm", FRAME), fitted("poisson"), fitted("negbin")]
    table = fextx.etable(fits, "df")
    assert list(table.loc["Model"]) == ["OLS", "Poisson", "Negative binomial"]
    assert list(table.loc["R²"]) == [f"{fits[0].r2:.3f}", "-", "-"]
    assert list(table.loc["Log-likelihood"]) == ["-", *(f"{fit.loglik:.3f}" for fit in fits[1:])]
    assert list(table.loc["Theta"]) == ["-", "-", f"{fits[2].theta:.3f}"]
    assert "Model" not in fextx.etable(fits[0], "df").index


def test_plots_take_generalised_fits():
    fit = fextx.fepois("visits ~ i(year, x) | firm", FRAME)
    linear = fextx.feols("y ~ i(year, x) | firm", FRAME)
    for draw in (fextx.coefplot, fextx.iplot):
        drawn = np.concatenate([line.get_xydata().ravel() for line in draw([linear, fit]).lines])
        assert np.isin(list(fit.coef().values()), drawn).all()
    assert fextx.levelplot(fit, "firm").has_data()
    matplotlib.pyplot.close("all")


def test_the_command_line_fits_a_family(tmp_path, capsys):
    FRAME.write_parquet(path := tmp_path / "rows.parquet")
    command = ["fit", str(path), "visits ~ x | worker + firm", "--offset", "log(pay)"]
    assert main([*command, "--family", "poisson", "--format", "json"]) == 0
    out, err = capsys.readouterr()
    expected = fextx.fepois(command[2], FRAME, offset="log(pay)")
    assert json.loads(out) == expected.tidy().to_dicts()
    assert f"{expected.sample.perfect_fit} in levels that are fitted perfectly" in err

    assert main(command) == 2
    assert "--offset needs --family" in capsys.readouterr().err
    assert main([*command, "--family", "poisson", "--iwls-maxiter", "1"]) == 1
    assert "did not converge" in capsys.readouterr().err
