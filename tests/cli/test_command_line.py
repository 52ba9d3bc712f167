"""`fextx fit` and `fextx demo`, and the same fit from every form of file."""

import csv
import gzip
import io
import json
import os
import signal
import subprocess
import sys

import numpy as np
import polars as pl
import pyreadstat
import pytest
from polars.testing import assert_frame_equal

import fextx
from fextx._cli import main

MODEL = "pay ~ age + sex | occ + year"
NOTE = "fextx: note: dropped 1 of 120 rows (1 incomplete: age missing in 1)\n"
RNG = np.random.default_rng(6)
PAYROLL = pl.DataFrame(
    {
        "pay": RNG.uniform(900, 90_000, 120).round(2),
        "age": RNG.integers(20, 60, 120),
        "sex": RNG.choice(["männlich", "weiblich"], 120),
        "occ": RNG.choice(["007", "07", "7", "70"], 120),
        "year": np.tile(np.arange(1998, 2004), 20),
        "id": np.repeat(np.arange(20), 6),
        "w": RNG.integers(1, 4, 120),
    }
).with_columns(pl.when(pl.int_range(120) != 5).then("age"))


def text(frame=PAYROLL, **options):
    return frame.write_csv(**options)


def with_thousands(path):
    spelt = pl.Series("pay", [f"{pay:,.2f}" for pay in PAYROLL["pay"]])
    path.write_text(text(PAYROLL.with_columns(spelt)), "utf-8")


def with_value_labels(write):
    coded = PAYROLL.with_columns((pl.col("sex") == "weiblich").cast(pl.Int32))
    labels = {"sex": {0: "männlich", 1: "weiblich"}}
    return lambda path: write(coded, path, variable_value_labels=labels)


def saved(contents, encoding="utf-8"):
    return lambda path: path.write_bytes(contents.encode(encoding))


FORMS = {
    "clean.csv": PAYROLL.write_csv,
    "a.parquet": PAYROLL.write_parquet,
    "a.arrow": PAYROLL.write_ipc,
    "a.xlsx": PAYROLL.write_excel,
    "a.dta": with_value_labels(pyreadstat.write_dta),
    "a.sav": with_value_labels(pyreadstat.write_sav),
    "a.xpt": lambda path: pyreadstat.write_xport(PAYROLL, path),
    "a.tsv.gz": lambda path: path.write_bytes(gzip.compress(text(separator="\t").encode())),
    "marked.csv": saved(text(line_terminator="\r\n", null_value="NA"), "utf-8-sig"),
    "unicode.txt": saved(text(separator="\t", null_value="."), "utf-16"),
    "german.csv": saved(text(separator=";", decimal_comma=True), "cp1252"),
    "titled.csv": saved("Payroll\r\r" + text(line_terminator="\r,,,,,,\r")),
    "padded.csv": saved(text().replace(",", " , ")),
    "floats.csv": PAYROLL.cast({"year": pl.Float64, "id": pl.Float64}).write_csv,
    "thousands.csv": with_thousands,
}


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    PAYROLL.write_csv("pay.csv")

    def run(*arguments):
        status = main([str(argument) for argument in arguments])
        return status, *capsys.readouterr()

    return run


def assert_same(found, expected):
    assert_frame_equal(found, expected, check_dtypes=False, rel_tol=1e-9, abs_tol=0)


@pytest.mark.parametrize("stream", [False, True])
@pytest.mark.parametrize("name", FORMS)
def test_every_form_of_file_gives_the_frames_fit(run, tmp_path, name, stream):
    FORMS[name](tmp_path / name)
    expected = fextx.feols(MODEL, PAYROLL, {"CRV1": "id"})
    fit = fextx.feols(MODEL, tmp_path / name, {"CRV1": "id"}, stream=stream)
    assert_same(fit.tidy(levels=True), expected.tidy(levels=True))
    flags = ["--cluster", "id", "--format", "csv", *["--stream"] * stream]
    status, out, err = run("fit", name, MODEL, *flags)
    assert (status, err) == (0, NOTE)
    assert_same(pl.read_csv(out.encode()), expected.tidy())


@pytest.mark.parametrize(
    ("flags", "options"),
    [
        ("", {}),
        ("--vcov hc3 --threads 1 --solver qr", {"vcov": "HC3", "solver": "qr"}),
        ("--cluster id --cluster age", {"vcov": {"CRV1": "id+age"}}),
        ("--vcov CRV3 --cluster id", {"vcov": {"CRV3": "id"}}),
        (
            "--vcov NW --time-id year --panel-id id --lag 1",
            {"vcov": "NW", "vcov_kwargs": {"time_id": "year", "panel_id": "id", "lag": 1}},
        ),
        ("--weights w --weights-type fweights", {"weights": "w", "weights_type": "fweights"}),
        ("--ref sex=weiblich --memory-limit 1GB", {"ref": {"sex": "weiblich"}}),
        ("--ref-most-frequent sex", {"ref": {"sex": fextx.MOST_FREQUENT}}),
        ("--subset age>25 --fsplit w", {"subset": "age>25", "fsplit": "w"}),
        ("--panel id,year --subset d(age)>0", {"panel": ("id", "year"), "subset": "d(age)>0"}),
    ],
)
def test_flags_mean_what_the_options_do_and_json_has_every_digit(run, flags, options):
    status, out, _ = run("fit", "pay.csv", MODEL, "--format", "json", *flags.split())
    assert status == 0
    assert json.loads(out) == fextx.feols(MODEL, PAYROLL, **options).tidy().to_dicts()


@pytest.mark.parametrize("name", ["bare.csv", "bare.xlsx"])
def test_a_table_without_a_header_is_given_its_names(run, name):
    if name.endswith("csv"):
        PAYROLL.write_csv(name, include_header=False, separator=";")
    else:
        PAYROLL.write_excel(name, include_header=False, autofilter=False)
    status, _, err = run("fit", name, MODEL)
    assert status == 2 and "--column-names" in err
    status, _, err = run("fit", name, MODEL, "--column-names", "pay,age,sex,occ,year")
    assert status == 2 and "5 column names were given for 7" in err
    _, out, _ = run("fit", name, MODEL, "--column-names", ",".join(PAYROLL.columns), "--format=csv")
    assert_same(pl.read_csv(out.encode()), fextx.feols(MODEL, PAYROLL).tidy())


def test_text_is_the_summary_of_each_model(run):
    status, out, _ = run("fit", "pay.csv", "pay ~ csw(age, sex) | occ", "--levels", "levels.csv")
    assert status == 0
    assert "sex[T.weiblich]" in out
    assert pl.read_csv("levels.csv")["model"].n_unique() == 2


def test_json_has_null_where_there_is_no_number(run):
    _, out, _ = run("fit", "pay.csv", MODEL, "--vcov", "none", "--format", "json")
    assert json.loads(out, parse_constant=pytest.fail)[0]["std_error"] is None


def test_levels_and_the_fit_are_written(run):
    flags = ["--ref", "year=2000", "--ref", "occ=07", "--levels", "l.parquet", "--save", "f.fextx"]
    assert run("fit", "pay.csv", MODEL, *flags)[0] == 0
    expected = fextx.feols(MODEL, PAYROLL, ref={"year": 2000, "occ": "07"}).fixef(se=True)
    assert_same(pl.read_parquet("l.parquet"), expected)
    assert_same(fextx.load("f.fextx").fixef(se=True), expected)
    assert sorted(os.listdir()) == ["f.fextx", "l.parquet", "pay.csv"]


def test_levels_are_simulated_on_request(run, large_paths):
    flags = ["--levels", "l.parquet", "--tolerance", "0.3", "--seed", "5"]
    assert run("fit", "pay.csv", MODEL, *flags)[0] == 0
    expected = fextx.feols(MODEL, PAYROLL).fixef(se=True, tolerance=0.3, seed=5)
    assert_same(pl.read_parquet("l.parquet"), expected)


def test_users_text_cannot_run_in_a_spreadsheet(run):
    labels = {"007": "=1+1", "07": "@a;-b", "7": "-3", "70": "plain"}
    PAYROLL.with_columns(pl.col("occ").replace(labels)).rename({"age": "+age"}).write_csv("a.csv")
    _, out, _ = run("fit", "a.csv", "pay ~ `+age` | occ", "--format", "csv", "--levels", "l.csv")
    assert list(csv.reader(io.StringIO(out)))[1][0] == "'+age"
    assert pl.read_csv("l.csv")["level"].to_list() == ["-3", "'=1+1", "'@a;'-b", "plain"]


def test_read_flags_settle_what_the_error_asks_about(run, tmp_path):
    (tmp_path / "a.csv").write_text("y;x\n1.000;1\n3.000;2\n5.500;3\n-;4\nTotal;6\n")
    flags = []
    for advice in ("--last-line 5", "--missing='-'", "--decimal ','"):
        status, _, err = run("fit", "a.csv", "y ~ x", *flags)
        assert status == 2
        assert advice in err
        flags += advice.replace("'", "").split()
    _, out, _ = run("fit", "a.csv", "y ~ x", "--format", "json", *flags)
    assert json.loads(out)[1]["estimate"] == pytest.approx(2250)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([], "required"),
        (["fit", "pay.csv"], "required"),
        (["fit", "absent\n\x1b[2J.csv", MODEL], "no file matches"),
        (["fit", MODEL, "pay.csv"], "after the file"),
        (["fit", "pay.csv", "pay ~ (age"], ""),
        (["fit", "pay.csv", "pay ~ agee"], "Did you mean 'age'"),
        (["fit", "pay.csv", "sex ~ age"], "line 2"),
        (["fit", "pay.csv", MODEL, "--vcov", "robust"], "invalid choice"),
        (["fit", "pay.csv", MODEL, "--vcov", "CRV2"], "needs --cluster"),
        (["fit", "pay.csv", MODEL, "--vcov", "HC1", "--cluster", "id"], "--cluster goes with"),
        (["fit", "pay.csv", MODEL, "--lag", "1"], "NW or DK"),
        (["fit", "pay.csv", MODEL, "--ref", "occ"], "COL=LEVEL"),
        (["fit", "pay.csv", MODEL, "--ref", "occ=8"], "8"),
        (["fit", "pay.csv", MODEL, "--threads", "0"], "from 1 up"),
        (["fit", "pay.csv", MODEL, "--memory-limit", "lots"], "lots"),
        (["fit", "pay.csv", MODEL, "--encoding", "klingon"], "klingon"),
        (["fit", "pay.csv", MODEL, "--levels", "./pay.csv"], "overwrite the input"),
        (["fit", "p*.csv", MODEL, "--save", "pay.csv"], "overwrite the input"),
        (["fit", "pay.csv", MODEL, "--levels", "a", "--save", "./a"], "both name"),
        (["fit", "pay.csv", MODEL, "--levels", "no/l.csv"], "no folder"),
        (["fit", "pay.csv", MODEL, "--levels", "."], "a file's name"),
        (["fit", "pay.csv", "pay ~ age", "--levels", "l.csv"], "needs effects"),
        (["fit", "pay.csv", "pay ~ sw(age, w)", "--save", "f"], "one model"),
        (["fit", "pay.csv", MODEL, "--tolerance", "0.02"], "--levels writes"),
        (["fit", "pay.csv", MODEL, "--levels", "l.csv", "--tolerance", "2"], "between 0 and 1"),
        (["fit", "pay.csv", MODEL, "--levels", "l.csv", "--seed", "1"], "goes with --tolerance"),
        (["demo", "--seed", "-1"], "seed"),
    ],
)
def test_bad_input_is_one_line_and_status_two(run, tmp_path, arguments, message):
    status, out, err = run(*arguments)
    assert (status, out) == (2, "")
    line = err.splitlines()[-1]
    assert err.count("\n") == 1 + ("demo" in arguments)
    assert line.startswith("fextx: error: ") and message in line and line.isprintable()
    assert [path.name for path in tmp_path.iterdir()] == ["pay.csv"]
    assert (tmp_path / "pay.csv").read_bytes() == text().encode()


def test_a_warning_is_one_line_on_standard_error(run):
    status, out, err = run("fit", "pay.csv", "pay ~ occ", "--format", "json")
    assert (status, len(json.loads(out))) == (0, 4)
    assert err.startswith("fextx: warning: pay.csv, line") and err.count("\n") == 1


@pytest.mark.parametrize("form", ["text", "csv", "json"])
def test_dropped_rows_are_reported_for_each_model_that_has_any(run, form):
    row = pl.int_range(120)
    PAYROLL.with_columns(
        id=pl.when(row == 0).then(99).otherwise("id"), w=pl.when(row == 9).then(0).otherwise("w")
    ).write_csv("a.csv")
    flags = ["--format", form]
    assert run("fit", "a.csv", "pay ~ sex", *flags)[2] == ""
    assert run("fit", "a.csv", "pay ~ sw(sex, age) | sw0(id)", *flags)[2].splitlines() == [
        "fextx: note: pay ~ age: dropped 1 of 120 rows (1 incomplete: age missing in 1)",
        "fextx: note: pay ~ sex | id: dropped 1 of 120 rows (1 singleton)",
        "fextx: note: pay ~ age | id: dropped 2 of 120 rows "
        "(1 incomplete: age missing in 1; 1 singleton)",
    ]
    assert "1 with zero weight" in run("fit", "a.csv", "pay ~ sex", "--weights", "w", *flags)[2]


def test_help_and_version(run):
    assert run("--version") == (0, f"fextx {fextx.__version__}\n", "")
    status, out, _ = run("fit", "--help")
    assert status == 0 and "--cluster" in out and "%d/%m/%Y" in out


def test_the_demo_prints_the_model_and_some_levels(run):
    status, out, _ = run("demo", "--rows", "20,000")
    assert status == 0
    assert all(word in out for word in ("sex[T.F]:race[T.B]", "employee", "reference", "bureau"))


def command(*arguments, **options):
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    return subprocess.Popen([sys.executable, "-m", "fextx", *arguments], **{**pipes, **options})


def test_standard_input_is_read_and_csv_is_utf8_in_any_locale():
    arguments = ["fit", "-", MODEL, "--ref", "sex=weiblich", "--format", "csv"]
    process = command(*arguments, env={**os.environ, "PYTHONIOENCODING": "ascii"})
    out, err = process.communicate(text().encode())
    assert (process.returncode, err) == (0, NOTE.encode())
    assert pl.read_csv(out)["term"].to_list() == ["age", "sex[T.männlich]"]


@pytest.mark.skipif(os.name != "posix", reason="signals")
def test_a_closed_pipe_ends_quietly():
    reader, writer = os.pipe()
    os.close(reader)
    process = command("fit", "-", MODEL, stdout=writer)
    os.close(writer)
    _, err = process.communicate(text().encode())
    assert (process.returncode, err) == (141, NOTE.encode())


@pytest.mark.skipif(os.name != "posix", reason="signals")
def test_ctrl_c_ends_with_one_line_and_leaves_no_file(tmp_path):
    process = command(
        *("fit", "-", MODEL),
        env={**os.environ, "TMPDIR": str(tmp_path)},
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.default_int_handler),
    )
    process.stdin.write(b"\n" * 2**21)  # more than a pipe holds, so the command is now reading
    process.send_signal(signal.SIGINT)
    out, err = process.communicate()
    assert (process.returncode, out, err) == (130, b"", b"fextx: error: interrupted\n")
    assert not list(tmp_path.glob("fextx-*"))
