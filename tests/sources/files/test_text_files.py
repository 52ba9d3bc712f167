"""Text files as people save them give the rows of a clean one, whole or in batches."""

import bz2
import csv
import gzip
import io
import lzma
import random
from datetime import date

import pytest
from read_both_ways import read_both_ways

from fextx import DataError, FextxWarning, FormulaError, ReadOptions
from fextx._sources.files import decoding, open_source

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture(params=["one chunk", "a line at a time"])
def read(request, tmp_path, monkeypatch):
    if request.param != "one chunk":
        monkeypatch.setattr(decoding, "CHUNK_CHARACTERS", 1)

    def read(*contents, **options):
        paths = [tmp_path / f"part{i}.csv" for i in range(len(contents))]
        for path, content in zip(paths, contents, strict=True):
            path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_both_ways(paths, **options).to_dict(as_series=False)

    return read


CLEAN = "pay,größe,id\n1200.5,Köln,007\n,Gießen,07\n-3.25,Köln,7\n"
ROWS = {"pay": [1200.5, None, -3.25], "id": ["007", "07", "7"], "größe": ["Köln", "Gießen", "Köln"]}
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
FORMS = {
    "clean": CLEAN,
    **{
        name: CLEAN.encode(name)
        for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
    },
    "gzip": gzip.compress(CLEAN.encode()),
    "gzip of utf-16": gzip.compress(CLEAN.encode("utf-16")),
    "bzip2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
    "windows line ends": CLEAN.replace("\n", "\r\n"),
    "doubled returns": CLEAN.replace("\n", "\r\r\n"),
    "old mac line ends": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.rstrip(),
    "end-of-file mark": CLEAN + "\x1a",
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", "|"),
    "spaces": "pay   größe id\n1200.5 Köln 007\n   NA Gießen 07\n-3.25  Köln  7\n",
    "semicolons": CLEAN.replace(",", ";"),
    "decimal commas": EUROPEAN,
    "separator line": "sep=;\n" + EUROPEAN,
    "title": 'The "pay größe id table, 2020\n\n' + CLEAN,
    "padded title": "pay,,\n,,\n" + CLEAN,
    "empty rows": CLEAN.replace("007\n", '007\n\n,,\n  \n"", ,""\n') + ",,\n\n",
    "padding": CLEAN.replace(",", " ,\u00a0").replace("\n", "\t\n "),
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "trailing separators below the header": CLEAN.replace("7\n", "7,\n"),
    "quoted after a space": CLEAN.replace("Köln", ' "Köln" '),
    "thousands commas": CLEAN.replace("1200.5", '"1,200.5"'),
    "thousands points": EUROPEAN.replace("1200", "1.200"),
    "thousands spaces": EUROPEAN.replace("1200", "1\u202f200"),
    "thousands apostrophes": CLEAN.replace("1200", "1'200"),
    "currency": CLEAN.replace("1200.5", '"$1,200.50"').replace("-3", "-$3"),
    "typographic minus": CLEAN.replace("-", "\u2212"),
    "exponents": CLEAN.replace("1200.5", "1.2005E+03"),
    "decomposed accents": CLEAN.replace("ö", "o\u0308", 2),
    "R's row names": '"pay" "größe" "id"\n"1" 1200.5 "Köln" "007"\n"2" NA "Gießen" "07"\n'
    '"3" -3.25 "Köln" "7"\n',
    **{
        f"missing as {marker}": CLEAN.replace("\n,", f"\n{marker},")
        for marker in ("NA", ".", ".a", "NaN", "#N/A", "NULL", '""')
    },
}


@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_same_rows(read, form):
    assert read(FORMS[form], numeric=["pay"], labels=["id"], bare=["größe"]) == ROWS


@pytest.mark.parametrize(
    ("cells", "values"),
    [
        ("10 9 NA -1", [10, 9, None, -1]),
        ("1.0 2.5", [1.0, 2.5]),
        ("1.1 1.10", ["1.1", "1.10"]),
        ("10 . 010", ["10", None, "010"]),
        ("1E5 10E4", ["1E5", "10E4"]),
        ("9007199254740992 9007199254740993", [2**53, 2**53 + 1]),
        ("1990.0 9007199254740993.0", [1990, 2**53 + 1]),
        ("0.5 9007199254740993", ["0.5", "9007199254740993"]),
        ("18446744073709551616 1", ["18446744073709551616", "1"]),
        ("1 2 A3", ["1", "2", "A3"]),
        ("TRUE false NA", [True, False, None]),
        ("2020-01-31 NA", [date(2020, 1, 31), None]),
        ("1/2/2020 13/2/2020", [date(2020, 2, 1), date(2020, 2, 13)]),
        ("1/2/2020 2/13/2020", [date(2020, 1, 2), date(2020, 2, 13)]),
        ("01.02.2020", [date(2020, 2, 1)]),
        ("01feb2020", [date(2020, 2, 1)]),
    ],
)
def test_ids_become_values_only_where_none_are_merged(read, cells, values):
    found = read("id,n\n" + "".join(f"{cell},0\n" for cell in cells.split()), labels=["id"])["id"]
    assert [(v, type(v)) for v in found] == [(v, type(v)) for v in values]


def test_dates_in_doubt_stay_text_until_their_format_is_named(read):
    text = "day,n\n01/02/2020,0\n01/03/2020,0\n"
    with pytest.warns(FextxWarning, match="date_format"):
        assert read(text, labels=["day"])["day"] == ["01/02/2020", "01/03/2020"]
    assert read(text, labels=["day"], date_format="%m/%d/%Y")["day"][1] == date(2020, 1, 3)
    assert read(text, "day,n\n13/02/2020,0\n", labels=["day"])["day"][1] == date(2020, 3, 1)


def test_every_file_has_a_say_in_the_type(read):
    first = "x,id\n" + "1,1\n" * 5
    found = read(first, "", "x,id\n", "id;x\n01;0,5\n", labels=["id"], bare=["x"])
    assert found == {"id": ["1"] * 5 + ["01"], "x": [1.0] * 5 + [0.5]}


def test_a_late_legacy_byte_decides_the_encoding(read, monkeypatch):
    monkeypatch.setattr(decoding, "CHUNK_CHARACTERS", 2**14)
    text = "x,g\n" + f"1,{'a' * 300}\n" * 320 + "2,é\n"
    assert read(text.encode("cp1252"), labels=["g"])["g"][-1] == "é"


def test_na_among_words_is_a_label_unless_declared_or_written_by_r(read):
    text = "g,x\nDE,1\nNA,2\n"
    with pytest.warns(FextxWarning, match=r"line 3: 'NA'.*missing='NA'"):
        assert read(text, labels=["g"])["g"] == ["DE", "NA"]
    assert read(text, labels=["g"], missing="")["g"] == ["DE", "NA"]
    assert read(text, labels=["g"], missing="NA")["g"] == ["DE", None]
    assert read('"g","x"\n"DE",1\nNA,2\n', labels=["g"])["g"] == ["DE", None]
    with pytest.warns(FextxWarning):
        assert read('"g","x"\n"DE",1\n"NA",2\n', labels=["g"])["g"] == ["DE", "NA"]


def test_labels_that_only_look_alike_stay_apart_with_a_warning(read):
    with pytest.warns(FextxWarning, match="line 3.*two levels"):
        found = read("g,x\nL'Aquila,1\nL\u2019Aquila,2\n", labels=["g"])
    assert len(set(found["g"])) == 2


def test_labels_that_were_text_elsewhere_stay_text(tmp_path):
    (tmp_path / "new.csv").write_text("g,x\n10,1\n")
    source = open_source(tmp_path / "new.csv", columns=["g"], labels=["g"], text=["g"])
    assert source.read().item() == "10"


def test_a_regressor_takes_its_role_from_all_its_cells(read):
    assert read("x,n\n0,1\nlow,1\n18-24,1\n", bare=["x"])["x"] == ["0", "low", "18-24"]
    assert read("x,n\nTRUE,1\nFALSE,1\n", numeric=["x"])["x"] == [True, False]
    assert read("x,n\n007,1\n10,1\n", numeric=["x"])["x"] == [7, 10]
    with pytest.warns(FextxWarning, match=r"C\(x\)"):
        assert read("x,n\n007,1\n10,1\n", bare=["x"])["x"] == ["007", "10"]


def test_rows_past_any_sample_have_a_say_in_the_type(read, monkeypatch):
    monkeypatch.setattr(decoding, "CHUNK_CHARACTERS", 2**14)
    text = "x,id\n" + "1,1\n" * 10_000
    found = read(text + "0.5,01\n", labels=["id"], bare=["x"])
    assert (found["x"][-1], found["id"][-2:]) == (0.5, ["1", "01"])
    with pytest.raises(DataError, match="line 10002: 'oops'"):
        read(text + "oops,1\n", bare=["x"])


@pytest.mark.parametrize("role", ["numeric", "bare"])
@pytest.mark.parametrize("word", ["oops", "12 kg", "5%", "1.2.3", "-", "#DIV/0!", "(3)"])
def test_a_stray_word_is_an_error_with_its_line(read, role, word):
    text = f'Title\n\nx,note\n1.5,"two\nlines"\n\n2,\n{word},\n3,\n'
    with pytest.raises(DataError, match=r"part0.csv, line 8: .* column 'x' is not a number"):
        read(text, **{role: ["x"]})
    assert read(text, **{role: ["x"]}, missing=[word])["x"] == [1.5, 2, None, 3]


@pytest.mark.parametrize("cell", ["{} kg", "EUR {}", "{}%", "({})"])
def test_numbers_with_units_do_not_become_indicators(read, cell):
    with pytest.raises(DataError, match=r"line 2.*C\(x\)"):
        read("x,n\n" + "".join(f"{cell.format(i)},0\n" for i in range(40)), bare=["x"])


def test_numbers_among_more_words_do_not_become_indicators(read):
    with pytest.raises(DataError, match="'refused'"):
        read("x,n\n" + "".join(f"{i},0\nrefused,0\nrefused,0\n" for i in range(40)), bare=["x"])


@pytest.mark.parametrize(
    ("text", "as_point", "as_comma"),
    [
        ("x;n\n1.234;1\n", 1.234, 1234),
        ("x\tn\n1,234\t1\n", 1234, 1.234),
        ('x,n\n"1,234",1\n', 1234, 1.234),
    ],
)
def test_three_digits_after_a_mark_need_the_option(read, text, as_point, as_comma):
    with pytest.raises(DataError, match=r"line 2.*ReadOptions\(decimal="):
        read(text, numeric=["x"])
    assert read(text, numeric=["x"], decimal=".")["x"] == [as_point]
    assert read(text, numeric=["x"], decimal=",")["x"] == [as_comma]


def test_other_columns_and_files_show_the_decimal_mark(read):
    text = "x;z\n1.234;0,5\n12;1,5\n5.000;2,5\n"
    assert read(text, numeric=["x", "z"])["x"] == read(text, numeric=["x"])["x"] == [1234, 12, 5000]
    assert read("x;n\n1,234;0\n", "x;n\n0,5;0\n", numeric=["x"])["x"] == [1.234, 0.5]
    assert read("x,n\n1.234,0\n", numeric=["x"])["x"] == [1.234]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('x,z\n1.234,1\n2.345,"1,5"\n3.456,2\n', "line 3: '1,5'"),
        ("x;z\n1,5;1\n2,5;1\n3.5;1\n", "line 4: '3.5'"),
        ("x,z\n$1,1\n€2,1\n", "line 3.*currencies"),
        ("x,z\n1,2\n1,5,2\n", "line 3.*3 cells"),
        ("x,z\n1,2,3\n4\n", "line 2.*3 cells"),
        ("x,z\n1,2\nSource: census\n", r"line 3.*last_line=2"),
        ("g,x,z\na,1,2\nb,1,2\nTotal,2,4\n,,\n", r"line 4.*last_line=3"),
        ('x,z,g\n1,2,"a\n3,4,b\n', "line 2: a quote"),
        ('x,z,g\n1,2,"a\n3,4,b\n5,6,"c\n', "line 2: a quote"),
        ("x,z,x\n1,2,3\n", "2 columns are named 'x'"),
        ("Title\nX;z\n1;2\n", "no column 'x'. Did you mean 'X'"),
        ("x,z\n", "no rows"),
        ("", "no rows"),
        ("x,z\n1,2\n\0\0\0", "line 3: a zero byte"),
        (b"x,z,g\n1,2,\xe9\n1,2,\xc3\xa9\n", "line 3.*one encoding"),
        (b"x,z,g\n1,2,a\n1,2,\x8d\n", "line 3.*encoding="),
        (gzip.compress(b"x,z\n" + b"1,2\n" * 50, mtime=0)[:-12], "damaged"),
        ("x,z\n1,2\n".encode("utf-16")[:-1], "damaged|utf-16"),
    ],
)
def test_faults_name_the_file_and_the_cause(read, text, message):
    with pytest.raises(DataError, match=f"part0.csv.*({message})"):
        read(text, numeric=["x", "z"])


def test_options_settle_the_layout(read):
    text = "x:g\nx:g\n1:Łódź\n-9:a\nTotal:2\nnotes".encode("cp1250")
    options = {"separator": ":", "encoding": "cp1250", "header_line": 2, "last_line": 4}
    found = read(text, numeric=["x"], labels=["g"], missing=["-9"], **options)
    assert found == {"x": [1, None], "g": ["Łódź", "a"]}


@pytest.mark.parametrize(
    "options",
    [
        {"separator": "::"},
        {"decimal": ";"},
        {"encoding": "klingon"},
        {"encoding": "hex"},
        {"missing": [-9]},
        {"date_format": "day first"},
        {"date_format": "%Q"},
        {"header_line": 0},
        {"header_line": 3, "last_line": 2},
        {"sheet": 1},
    ],
)
def test_senseless_options_are_refused(options):
    with pytest.raises(FormulaError, match=next(iter(options))):
        ReadOptions(**options)


def test_any_name_and_a_stray_inch_mark_are_read(read):
    text = '"net\npay",^a.*$,*,a|b\n1,5" disk,x,y\n2,"7"" disk",x,y\n'
    found = read(text, numeric=["net pay"], labels=["^a.*$", "*", "a|b"])
    assert found == {
        "net pay": [1, 2],
        "^a.*$": ['5" disk', '7" disk'],
        "*": ["x", "x"],
        "a|b": ["y", "y"],
    }


@pytest.mark.parametrize("seed", range(6))
def test_whatever_the_csv_module_writes_comes_back(read, seed):
    rng = random.Random(seed)
    numbers = [rng.gauss(0, 1) * 10 ** rng.randint(-20, 20) for _ in range(12)]
    labels = ["x^" + "".join(rng.choices('a,;"\n\t é', k=4)) + "z" for _ in numbers]
    out = io.StringIO()
    quoting = rng.choice([csv.QUOTE_ALL, csv.QUOTE_MINIMAL])
    writer = csv.writer(out, delimiter=rng.choice(",;\t"), quoting=quoting)
    writer.writerows([("g", "x"), *zip(labels, numbers, strict=True)])
    assert read(out.getvalue(), numeric=["x"], labels=["g"]) == {"x": numbers, "g": labels}


def test_dates_stay_dates_where_numbers_are_wanted(read):
    assert read("t\n31.01.2020\nNA\n", numeric=["t"]) == {"t": [date(2020, 1, 31), None]}
    with pytest.raises(DataError, match=r"line 2: .*date_format"):
        read("t\n01/02/2020\n", numeric=["t"])


def test_a_day_in_two_spellings_is_one_level_or_an_error(read):
    day = date(2021, 3, 13)
    assert read("t\n2021-03-13\n13/03/2021\n", "t\n13mar2021\n", labels=["t"]) == {"t": [day] * 3}
    with pytest.raises(DataError, match=r"part1\.csv, line 2: column 't' spells dates both"):
        read("t\n2021-03-04\n", "t\n04/03/2021\n", labels=["t"])
    with pytest.raises(DataError, match="missing="):
        read("t\n2021-03-13\n13/03/2021\nunknown\n", labels=["t"])


def test_a_header_whose_quote_never_closes_is_no_table(read):
    with pytest.raises(DataError, match="no column 'y'"):
        read('"1""a\nb\n', numeric=["y"])
