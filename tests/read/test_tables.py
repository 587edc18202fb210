import bz2
import gzip
import lzma

import numpy as np
import pytest

import gpuncc

TABLE = [[0.5, 1234.5, 7], [1.5, -2.25, 80], [2.5, 0.05, 900]]
CLEAN = "0.5,1234.5,7\n1.5,-2.25,80\n2.5,0.05,900\n"
GERMAN = CLEAN.replace(",", ";").replace(".", ",")
NAN = float("nan")


@pytest.fixture
def read(tmp_path):
    def read(content, name="table.csv", **options):
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return gpuncc.read(path, **options)

    return read


SPELLINGS = {
    "clean": CLEAN,
    "tabs": CLEAN.replace(",", "\t"),
    "aligning tabs": "0.5\t1234.5\t7\n1.5\t-2.25\t\t80\n2.5\t0.05\t\t900\n",
    "indenting tab": "\t0.5\t1234.5\t7\n\t1.5\t-2.25\t80\n\t2.5\t0.05\t900\n",
    "tabs and spaces": "0.5 1234.5\t7\n1.5 -2.25\t80\n2.5 0.05\t900\n",
    "spaces": "  " + CLEAN.replace(",", "   "),
    "comma and space": CLEAN.replace(",", ", "),
    "bars": CLEAN.replace(",", "|"),
    "semicolons": CLEAN.replace(",", ";"),
    "decimal commas": GERMAN,
    "decimal commas and tabs": GERMAN.replace(";", "\t"),
    "decimal commas and spaces": GERMAN.replace(";", " "),
    "quoted decimal commas": '"0,5","1234,5",7\n"1,5","-2,25",80\n"2,5","0,05",900\n',
    "thousands points": GERMAN.replace("1234", "1.234"),
    "thousands spaces": GERMAN.replace("1234", "1\u202f234"),
    "thousands commas": CLEAN.replace("1234.5", '"1,234.5"'),
    "declared separator": "sep=;\n" + GERMAN,
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.strip(),
    "dos end": CLEAN + "\x1a",
    "trailing separators": CLEAN.replace("\n", ",,\n"),
    "blank rows": "\n" + CLEAN.replace("\n", "\n\n \n"),
    "header": "t,x,i\n" + CLEAN,
    "title and header": "Scan 12, day 3\n\nt;x;i\ns;mm;-\n" + GERMAN,
    "title with a number": "Scan 12\n" + CLEAN.replace(",", " "),
    "comments": "# t,x,i\n% note\n" + CLEAN.replace("80", "80 # odd") + "# end\n",
    "typeset minus": CLEAN.replace("-", "\u2212"),
    "fortran": CLEAN.replace("1234.5", "1.2345D+03"),
    "pandas": ",0,1,2\n0,0.5,1234.5,7\n1,1.5,-2.25,80\n2,2.5,0.05,900\n",
    "r": '"","t","x","i"\n"a",0.5,1234.5,7\n"b",1.5,-2.25,80\n"c",2.5,0.05,900\n',
}


@pytest.mark.parametrize("text", SPELLINGS.values(), ids=SPELLINGS)
def test_a_table_reads_the_same_however_it_is_spelled(read, text):
    table = read(text)
    assert table.dtype == np.float64
    assert table.tolist() == TABLE


@pytest.mark.parametrize("header", ["", "t,depth µm,i\n"])
@pytest.mark.parametrize(
    "encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252", "cp437"]
)
def test_encodings(read, encoding, header):
    assert read((header + CLEAN).encode(encoding), "TABLE.CSV").tolist() == TABLE


def test_a_header_in_shift_jis(read):
    assert read(("時間,深さ,数\n" + CLEAN).encode("cp932")).tolist() == TABLE


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("1\n2\n3\n", [1, 2, 3]),
        ('a\n""0, ', [0]),
        (",a\n1,\n", [NAN]),
        ("1 2 3\n", [1, 2, 3]),
        ("1,2\n3,4\n", [[1, 2], [3, 4]]),
        ("100,200\n300,400\n", [[100, 200], [300, 400]]),
        ("Counts\n1,2000\n2,3000\n3,1500\n", [[1, 2000], [2, 3000], [3, 1500]]),
        ("a,b\n1,234\n5,678\n", [[1, 234], [5, 678]]),
        ("1,5\n2,05\n3\n", [1.5, 2.05, 3]),
        ('"1,5"\n"2,25"\n', [1.5, 2.25]),
        ('Title\n""\nlevel\n""\n1.5\n""\n2\n', [NAN, 1.5, NAN, 2]),
        ("1,,3\n4,NA,\n#N/A,inf,9\n", [[1, NAN, 3], [4, NAN, NAN], [NAN, np.inf, 9]]),
        ("1\t\t3\n4\t5\t6\n", [[1, NAN, 3], [4, 5, 6]]),
        (",b\n7,1\n9,2\n", [[7, 1], [9, 2]]),
        ("1,,3\n4,,6\n", [[1, NAN, 3], [4, NAN, 6]]),
        ("a,b,c\n1,2,\n4,5,\n", [[1, 2, NAN], [4, 5, NAN]]),
        ("1+2j,3\n(4-1j),5 - 2i\n", [[1 + 2j, 3], [4 - 1j, 5 - 2j]]),
        ("1.250;2.500\n3.125;4.000\n", [[1.25, 2.5], [3.125, 4]]),
    ],
)
def test_shapes_gaps_and_complex_numbers(read, text, expected):
    np.testing.assert_array_equal(read(text), np.array(expected) * 1.0, strict=True)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "is empty"),
        ("a,b\n", "holds no numbers"),
        ("1 2 3\n\n4 5\n6 7 8\n", "line 3: 2 values, but line 1 has 3; every row"),
        ("1,2,3\n4,5,6,7\n8,9,1\n", "line 2: 4 values, but line 1 has 3"),
        ("1,2\n4,5,6\n8,9,1\n", "line 1: 2 values, but line 2 has 3"),
        ("1,2,3\n4,5,6\n7,8", "line 3: 2 values.*truncated"),
        ("1,2,3\n4,5,6\n7,8,", "line 3: 2 values.*truncated"),
        ("1,2,3\n4,x,6\n7,8,9\n", "line 2: 'x' in column 1 is not a number"),
        ("1,2x,3\n4,5,6\n7,8,9\n", "line 1: '2x' is not a number"),
        ("1 about 2.5 3\n4 5 6\n7 8 9\n", "line 1: 'about' is not a number"),
        ("level\nabout 1.5\n2\n3\n", "line 2: 'about 1.5' is not a number"),
        ("#DIV/0!,2,3\n4,5,6\n7,8,9\n", "line 1: '#DIV/0!' is not a number"),
        ("1\n(2.25)\n3\n", r"line 2: '\(2.25\)' in column 0"),
        (",,a\n1,\n", "no numbers but its row labels"),
        ("1\n1_000\n3\n", "line 2: '1_000'"),
        ("1,5;2\n3.5;4\n", "line 2: '3.5'.*one mark throughout"),
        ("1,234\t5\n6\t7\n", "line 1: 1,234 may be 1234 or 1.234"),
        ("6;7\n1.234;5\n", "line 2: 1.234 may be 1234 or 1.234"),
        ("5,738\n0,977\n", "line 1: 5,738 may be one number or two"),
        ("1 2\n3 4\n".encode("utf-16")[:-1], "truncated"),
        (b"PK\x03\x04\x14\x00\x06\x00", "is not text"),
    ],
)
def test_a_bad_table_names_file_line_and_cause(read, text, message):
    with pytest.raises(ValueError, match=rf"table\.csv.*{message}"):
        read(text)


def test_decimal_settles_a_doubt(read):
    assert read("5,738\n0,977\n", decimal=",").tolist() == [5.738, 0.977]
    assert read("5,738\n0,977\n", decimal=".").tolist() == [[5, 738], [0, 977]]
    assert read("6;7\n1.234;5\n", decimal=",").tolist() == [[6, 7], [1234, 5]]
    with pytest.raises(ValueError, match="decimal must be one of"):
        read(CLEAN, decimal=";")


@pytest.mark.parametrize(
    ("columns", "expected"),
    [
        (1, [1, 4]),
        (-1, [3, 6]),
        ("Re", [1, 4]),
        ("depth µm", [3, 6]),
        ([3, "im"], [[3, 2], [6, 5]]),
        ("3,1", [[3, 1], [6, 4]]),
        ("2:", [[2, 3], [5, 6]]),
        ("1+2j", [1 + 2j, 4 + 5j]),
        ("re+imj", [1 + 2j, 4 + 5j]),
    ],
)
def test_columns_are_chosen_past_those_of_text(read, columns, expected):
    text = "when,re,im,depth µm\n2018-09-20 10:00,1,2,3\n2018-09-20 10:01,4,5,6\n"
    assert read(text.encode("cp1252"), columns=columns).tolist() == expected


def test_names_come_from_a_comment_or_from_above_the_units(read):
    assert read("# t x\n1 2\n3 4\n", columns="x").tolist() == [2, 4]
    assert read("t,x\ns,mm\n1.5,2\n3,4\n", columns="x").tolist() == [2, 4]
    assert read("My title here\nt x\n1 2\n3 4\n", columns="x").tolist() == [2, 4]
    assert read("Second scan\nt x\n1 2\n3 4\n", columns="x").tolist() == [2, 4]


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        (3, "numbered 0 to 2"),
        ("1:9", "no column 8"),
        ("z", "its names are t, x, x"),
        ("x", "by its number"),
        ([], "none"),
    ],
)
def test_a_wrong_column_lists_the_right_ones(read, columns, message):
    with pytest.raises(ValueError, match=message):
        read("t,x,x\n" + CLEAN, columns=columns)


def test_random_tables_survive_each_locale(read, rng):
    for _ in range(60):
        table = rng.normal(0, 10.0 ** rng.integers(-6, 7), rng.integers(2, 9, 2))
        delimiter, decimal = rng.choice([",.", "\t.", " .", ";.", ";,", "\t,", " ,"])
        rows = (
            delimiter.join(repr(x).replace(".", decimal) for x in row) for row in table.tolist()
        )
        np.testing.assert_array_equal(read("\n".join(rows)), table)


def test_the_papers_files_read_as_numpy_reads_them(real_data):
    paths = sorted((real_data / "kaso2018").glob("*.dat"))
    assert len(paths) == 4
    for path in paths:
        np.testing.assert_array_equal(gpuncc.read(path), np.loadtxt(path), strict=True)


def test_a_long_preamble(real_data):
    path = real_data / "dic_sample12" / "DICe_solution_01.txt"
    expected = np.loadtxt(path, delimiter=",", skiprows=21)
    np.testing.assert_array_equal(gpuncc.read(path, columns="DISPLACEMENT_Y"), expected[:, 3])


@pytest.mark.parametrize("delimiter", ",;\t")
@pytest.mark.parametrize("header", ["", "a,b\n", "Scan\n,\na,b\n"])
@pytest.mark.parametrize("place", range(3))
@pytest.mark.parametrize("remark", ["", "# end\n"], ids=["in bulk", "by cell"])
def test_a_row_of_empty_cells_is_nan(read, delimiter, header, place, remark):
    lines = ["1.5,2\n", "3,4.5\n"]
    lines.insert(place, ",\n")
    table = read((header + "".join(lines)).replace(",", delimiter) + remark)
    np.testing.assert_array_equal(table, np.insert([[1.5, 2], [3, 4.5]], place, NAN, 0))


@pytest.mark.parametrize("text", ["1.5,,2\n,,\n,NA,3\n4,5,\n", "1,5;;2\n;;\n;#N/A;3\n4;5;\n"])
def test_empty_cells_do_not_need_a_look_at_each_cell(read, monkeypatch, text):
    monkeypatch.delattr("gpuncc._read.tables.table._convert")
    np.testing.assert_array_equal(
        read(text), [[1.5, NAN, 2], [NAN] * 3, [NAN, NAN, 3], [4, 5, NAN]]
    )


def test_empty_cells_at_either_end_keep_their_columns(read):
    np.testing.assert_array_equal(read("1\t2\t\n\t5\t6\n"), [[1, 2, NAN], [NAN, 5, 6]])


def test_rows_that_a_program_may_have_added_are_reported(read):
    with pytest.warns(UserWarning, match="ends with 2 rows of empty cells"):
        assert read(CLEAN + ",,\n,,\n").shape == (5, 3)
    with pytest.warns(UserWarning, match="header that pandas writes"):
        assert read("0,1\n" + "0.5,1.5\n" * 3).shape == (4, 2)
    assert read(",0\n0,1.5\n1,2.5\n").tolist() == [1.5, 2.5]


def test_a_blank_line_in_one_column_is_reported(read):
    with pytest.warns(UserWarning, match="blank line 3"):
        assert read("1\n2\n\n4\n").tolist() == [1, 2, 4]


@pytest.mark.parametrize(
    "text",
    [
        '"a" "b"\n"1" 1.5 2.5\n"2" 3.5 NA\n',
        '"a","b"\n"17",1.5,2.5\n"4",3.5,NA\n',
        '"","a","b"\n"17",1.5,2.5\n"4",3.5,NA\n',
        '"1" 1.5 2.5\n"2" 3.5 NA\n',
        "a\tb\n1\t1.5\t2.5\n2\t3.5\tNA\n",
        "a b\nleft 1.5 2.5\nright 3.5 NA\n",
        "     a    b\n0  1.5  2.5\n1  3.5  NaN\n",
        "# NODATA_value: -9999\nx y\n1.5 2.5\n3.5 -9999\n",
        "# name: a\n# type: matrix\n# rows: 2\n# columns: 2\n 1.5 2.5\n 3.5 NaN\n",
    ],
)
def test_other_programs_tables(read, text):
    np.testing.assert_array_equal(read(text), [[1.5, 2.5], [3.5, NAN]])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a b\n1 1.5 2.5\n2 3.5 4.5\n", "a title, or R's header"),
        ("PEER record\nNPTS= 6, DT= .01 SEC\n.1 .2 .3\n.4 .5 .6\n", "wraps 3 to a line"),
        ("%%MatrixMarket matrix coordinate real general\n2 2 1\n1 2 3.5\n", "Matrix Market"),
        ("# name: a\n1 2\n# name: b\n3 4\n", "Octave"),
        ("# Array shape: (2, 1, 2)\n1 2\n3 4\n", "a table has two axes"),
        ("3 2\n1.5 2.5\n3.5 4.5\n5.5 6.5\n", "the size of the rest"),
        ("ncols 4\nnrows 2\n1 2 3\n4 5 6\n", "declares 2 rows of 4"),
    ],
)
def test_a_layout_that_only_looks_like_a_table_is_refused(read, text, message):
    with pytest.raises(ValueError, match=message):
        read(text, "a.txt")


@pytest.mark.parametrize(
    "content",
    [
        '{"a": [1, 2],\n"b": 3}',
        "<svg>\n<path d='1 2'/>\n</svg>",
        "import this\nx = 1\n",
        b"%PDF-1.4\n1 0 obj\n",
        b"Header 1\n" * 999 + bytes(range(256)),
        bytes(range(40, 250)),
    ],
    ids=range(6),
)
def test_an_unknown_file_is_not_called_a_bad_table(read, content):
    with pytest.raises(ValueError, match=r"no format that gpuncc reads|gpuncc does not read"):
        read(content, "a.xyz")


@pytest.mark.parametrize("packing", [gzip, bz2, lzma])
def test_a_compressed_table(read, packing):
    packed = packing.compress(("t;x;i\n" + GERMAN).encode("utf-16"))
    assert read(packed, "a.csv.gz", columns="x").tolist() == [row[1] for row in TABLE]
    with pytest.raises(ValueError, match=r"a\.csv\.gz cannot be read"):
        read(packed[:-9], "a.csv.gz")
    with pytest.raises(ValueError, match="unpack it first"):
        read(packing.compress(bytes(range(99))), "a.gz")


def test_a_second_column_that_is_asked_for_settles_a_doubt(read):
    assert read("5,738\n0,977\n", columns=1).tolist() == [738, 977]


def test_columns_may_come_in_any_collection(tmp_path):
    (path := tmp_path / "a.csv").write_text("a,b,c\n1,2,3\n4,5,6\n")
    for columns in (np.array([0, 2]), np.array(["a", "c"]), range(0, 3, 2), iter("ac")):
        assert gpuncc.read(path, columns=columns).tolist() == [[1, 3], [4, 6]]
    for columns in (1.0, slice(2), [True], np.array([0.5])):
        with pytest.raises(TypeError, match="columns must be numbers or names"):
            gpuncc.read(path, columns=columns)
