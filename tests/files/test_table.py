import pytest

from jaxga.files.table import read_table

CLEAN = "x,y\n1,-2.5\n2,1234.5\n3,0.25\n"
BODY = CLEAN.removeprefix("x,y\n")
VALUES = [[1, -2.5], [2, 1234.5], [3, 0.25]]
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture
def read(tmp_path):
    def read(text, decimal=None, drop_incomplete=False, **options):
        (path := tmp_path / "data.csv").write_bytes(text if isinstance(text, bytes) else text.encode())
        table = read_table(path, max_rows=10, **options)
        columns = table.measured_columns()
        values, _ = table.numbers(columns, decimal, drop_incomplete)
        return [table.name(column) for column in columns], values.tolist()

    return read


SAME = {
    "clean": CLEAN,
    "decimal commas": GERMAN,
    "tabs": GERMAN.replace(";", "\t"),
    "aligned": "  x    y\n  1   -2,5\n  2 1234,5  \n  3    0,25",
    "padded": CLEAN.replace(",", ", "),
    "sep line": "sep=:\n" + CLEAN.replace(",", ":"),
    "title": "Run 3 of 4\nSamples,3\n\n" + CLEAN,
    "comments": '# a "note, 1\n' + CLEAN + "# end",
    "numpy header": "# x y\n" + BODY.replace(",", " "),
    "units row": "x,y\ns,m/s\n" + BODY,
    "group row": "Inputs,Values\n" + CLEAN,
    "empty rows and columns": ",,,\n,x,,y,\n,1,,-2.5,\n\n,2,,1234.5,\n  \n,3,,0.25,\n,,,\n",
    "quotes": '"x" ,"y"\n"1","-2,5"\n"2","1234,5"\n"3","0,25"',
    "text columns": 'day,x,y,note\n2024-01-31,1,-2.5,"a,\nb"\n2024-02-01,2,1234.5,\n2024-02-02,3,0.25,ok',
    "labels with a hash": "sample,x,y\n#1,1,-2.5\nb,2,1234.5\n#3,3,0.25",
    "pandas index": ",x,y\n0,1,-2.5\n1,2,1234.5\n2,3,0.25",
    "typographic minus": CLEAN.replace("-", "\u2212"),
    "brackets": CLEAN.replace("-2.5", "(2.5)"),
    "exponent": CLEAN.replace("1234.5", "1.2345D+03"),
    "thousands commas": CLEAN.replace("1234.5", '"1,234.5"'),
    "thousands points": GERMAN.replace("1234", "1.234"),
    "thousands spaces": GERMAN.replace("1234", "1\u00a0234"),
    "code fence": f"```csv\n{CLEAN}```",
}


@pytest.mark.parametrize("text", SAME.values(), ids=SAME)
def test_forms_of_one_table(read, text):
    assert read(text) == (["x", "y"], VALUES)


@pytest.mark.parametrize("title", ["", "Measurements\n\n"])
def test_no_header(read, title):
    assert read(title + BODY) == (["column 1", "column 2"], VALUES)


def test_a_name_may_begin_with_a_digit(read):
    assert read("2theta,counts\n" + BODY) == (["2theta", "counts"], VALUES)


def test_other_cells_settle_what_a_mark_means(read):
    assert read("x;y\n1,5;1.234\n2;1,234")[1] == [[1.5, 1234], [2, 1.234]]
    assert read('x,y\n1.5,1.234\n2,"1,234"')[1] == [[1.5, 1.234], [2, 1234]]
    assert read("x,y\n1,1.234")[1] == [[1, 1.234]]


@pytest.mark.parametrize(
    ("text", "message", "options", "values"),
    [
        ("x;y\n1;1.234", "line 2: '1.234' in 'y' is ambiguous.*--decimal", {"decimal": "comma"}, [[1, 1234]]),
        (
            "x;y\n1;1,234",
            "line 2: '1,234' in 'y' is ambiguous.*--decimal",
            {"decimal": "comma"},
            [[1, 1.234]],
        ),
        (("°C,y\n" + BODY).encode("cp1252"), "line 1.*--encoding", {"encoding": "cp1252"}, VALUES),
        ("0,1\n" + BODY, "line 1: '0 1' could be.*--header 1", {"header": 1}, VALUES),
        ("x,2024\n" + BODY, "line 1: 'column 1' is 'x'.*--header 1", {"header": 1}, VALUES),
        ("Title\n" + BODY, "line 1: 'Title'.*--skip 1", {"skip": 1}, VALUES),
        ("x,y\nn/a,\n" + BODY, "line 2: 'x' is 'n/a'.*--drop-incomplete", {"drop_incomplete": True}, VALUES),
        (CLEAN + "#DIV/0!,4", "line 5: 'x' is '#DIV/0!'", {"drop_incomplete": True}, VALUES),
        (CLEAN + "4,", "line 5: 'y' is empty", {"drop_incomplete": True}, VALUES),
        (
            ",x,y\na,1,2\nTotal,1,2",
            "line 3: 'Total' looks like a summary",
            {"drop_incomplete": True},
            [[1, 2]],
        ),
    ],
)
def test_the_option_that_a_message_names_settles_it(read, text, message, options, values):
    with pytest.raises(ValueError, match=message):
        read(text)
    assert read(text, **options)[1] == values


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no rows of numbers"),
        ("x,y\n", "no rows of numbers"),
        (CLEAN.replace("1234", "1,234"), "line 3: '234.5' lies beyond the table's 2 columns"),
        ("y\n1,5\n2,5\n", "line 1: 'y' does not name the 2 columns"),
        ("x,y,z\n1,2,3 kg\n2,3,4 kg", "line 2: 'z' is '3 kg'"),
        ("x,y\n1,10²\n2,3", "'10²', not a finite number"),
        ('x,y,note\n1,2,"open\n3,4,b', "line 2: cannot split"),
        ("x,y\n" + "1,2\n" * 11, "limit of 10"),
        ("1," * 201, "201 columns are more than the limit"),
    ],
)
def test_what_would_be_misread_is_refused(read, text, message):
    with pytest.raises(ValueError, match=message):
        read(text)
