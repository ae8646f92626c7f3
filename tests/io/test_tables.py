"""Plain text and CSV."""

import re

import numpy as np
import pytest

import saving
import sylvframe as sf
from sylvframe.io.reading import Reader

M = np.array([[-1500, 0.25, 0], [0, 3, -7.125]])
CLEAN = "-1.5e3,0.25,0\n0,3,-7.125\n"
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture
def read(tmp_path):
    def read(content, factor=True):
        return Reader().matrix(str(saving.write(tmp_path / "M", content)), "A", factor).rows

    return read


SAVED_AS = {
    "clean": CLEAN,
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-32")},
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    "blank and empty rows": CLEAN.replace("\n", "\n\n,,\n"),
    "comments": "# a, b\n% 3 rows\n" + CLEAN.replace("\n", "  # 1\n"),
    **{repr(mark): CLEAN.replace(",", mark) for mark in (" ", "\t", ", ", ";", " | ", " \t ")},
    "MATLAB's -ascii": saving.table(M, "", "{:16.7e}"),
    "MATLAB's rows": CLEAN.replace(",", " ").replace("\n", ";\n"),
    "Fortran": saving.table(M, " ", "{:.6E}").replace("E", "D"),
    "quotes": saving.table(M, ",", '"{}"'),
    "a delimiter at both ends": saving.table(M, "", ",{}").replace("\n", ",\n"),
    "a typographer's minus": CLEAN.replace("-", "\u2212"),
    "header": "x1,x2,x3\n" + CLEAN,
    "title": "Stiffness, 2 x 3\n" + CLEAN,
    "title and header": "Größe 2026,,\n,,\nu [m],v [m],w [m]\n".encode("cp1252") + CLEAN.encode(),
    "units": "u,v,w\n,m,m/s\n" + CLEAN,
    "pandas": ",0,1,2\n0,-1500.0,0.25,0.0\n1,0.0,3.0,-7.125\n",
    "pandas, tabs": "\t0\t1\t2\n0\t-1500.0\t0.25\t0.0\n1\t0.0\t3.0\t-7.125\n",
    "R": '"V1" "V2" "V3"\n"1" -1500 0.25 0\n"2" 0 3 -7.125\n',
    "named rows": "state,a,b,c\nx,-1.5e3,0.25,0\ny,0,3,-7.125\n",
    "decimal commas": GERMAN,
    "decimal commas, Excel": "sep=;\nMatrix A;;\n" + GERMAN,
    "decimal commas, tabs": GERMAN.replace(";", "\t"),
    "decimal commas, blanks": GERMAN.replace(";", " "),
    "decimal commas, quotes": '"-1,5e3","0,25",0\n0,3,"-7,125"\n',
    "gzip": saving.packed(CLEAN),
}


@pytest.mark.parametrize("form", SAVED_AS)
def test_tables_as_people_save_them(form, read):
    assert np.array_equal(read(SAVED_AS[form]), M)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("5\n", [[5]]),
        ("b\n1\n2.5\n", [[1], [2.5]]),
        ("-0,5\n2\n1,25\n", [[-0.5], [2], [1.25]]),
        ("1,5;\n2,5;\n", [[1.5], [2.5]]),
        ("u1,u2\n1,5\n2,5\n", [[1, 5], [2, 5]]),
        ("1,5\n2,-5\n", [[1, 5], [2, -5]]),
        ("1+2i,-3i\n", [[1 + 2j, -3j]]),
        (" (1e+00-2e+00j)  (4e+00+0e+00j)\n", [[1 - 2j, 4]]),
    ],
)
def test_narrow_and_complex_tables(text, expected, read):
    assert np.array_equal(read(text), expected)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("# only this\n", "holds no numbers"),
        ("1,2,3\n\n4,5\n", "line 3 has 2 entries, but line 1 has 3"),
        ("2 3\n1 2 3\n4 5 6\n", "line 2 has 3 entries"),
        ("1,,3\n4,5,6\n", "line 1, entry 2, is empty"),
        (",2.5,3\n4,5,6\n", "line 1, entry 1, is empty"),
        ("1,2,3\n#N/A,5,6\n7,8,9\n", "line 2, entry 1, '#N/A', is not a number"),
        ("1,2,x\n4,5,6\n", "line 1, entry 3, 'x'"),
        ("1 2\n3 4%\n", "'4%'"),
        ("1 2\n3 4_0\n", "'4_0'"),
        ("1 2\n3 4\nTotal 6\n", "line 3, entry 1, 'Total'"),
        ("1 2\n3 NaN\n", "NaN in row 1, column 1"),
        ("1.234,5;1\n2;3\n", "no marks between thousands"),
        ("1,234\t17\n2\t3\n", "'1,234' on line 1 may mark decimals or thousands"),
        ("1,5\n2,5\n3,5\n", "'1,5' may be two entries, or one with a decimal comma"),
        ("1,5\n2\n", "or one with a decimal comma"),
        ("0,1,2\n0.5,0.25,4.0\n", "line 1 may be a row, or a header that numbers the columns"),
        ("node,b\n1,0.5\n2,0.5\n3,0.5\n", "may hold entries, or label the rows"),
        (",b\n0.5,1\n1.5,1\n", "may hold entries, or label the rows"),
        ("1 (2.5)\n3 4\n4 5\n", "line 1"),
        ("1 2\n3 (4.5)\n", "'(4.5)', is not a number"),
    ],
)
def test_what_is_damaged_or_ambiguous_is_named(text, message, read):
    with pytest.raises(sf.InputError, match=re.escape(message)):
        read(text)


def test_a_square_coefficient_settles_the_doubt(read):
    assert np.array_equal(read("2,1\n1,2\n", factor=False), [[2, 1], [1, 2]])
