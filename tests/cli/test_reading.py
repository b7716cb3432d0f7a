import io

import numpy as np
import pytest

VALUES = [0.5, 0.125, 0.001]


def npy(array):
    buffer = io.BytesIO()
    np.save(buffer, array)
    return buffer.getvalue()


@pytest.mark.parametrize(
    ("content", "column"),
    [
        ("0.5\n0.125\n1e-3", None),
        ("0,5\n0,125\n0,001\n", None),
        ("p\r0,5\r0,125\r1,0E-03\r", "P"),
        ("\ufeffP-Value\r\n 0.5 \r\n.125\r\n0.001\r\n\r\n\x1a", "p_value"),
        ("id\tp\n1\t0.5\n2\t0.125\n3\t0.001\n".encode("utf-16"), "p"),
        ("id,p\n1,0.5\n2,0.125\n3,0.001\n".encode("utf-16-be"), "2"),
        ("Größe;Nr\n0,5;1\n0,125;2\n0,001;3\n".encode("cp1252"), "größe"),
        ("имя;цена\nа;0,5\nб;0,125\nв;0,001\n".encode("cp1251"), "Цена"),
        ("sep=;\nname;p\na,b;0.5\nc;0.125\nd;0.001\n", None),
        ("Results, final run\nExported,2024\n\ngene,p\na,0.5\nb,0.125\nc,0.001\n", None),
        ("Results,,\n,,\nid,p,\n1,0.5,\n2,0.125,\n3,0.001,\n,,\n", "p"),
        ("A title, with a comma\n\np\n0.5\n0.125\n0.001\n", None),
        ('"","x"\n"1",0.5\n"2",0.125\n"3",0.001\n', None),
        ('"p"\n"1" 0.5\n"2" 0.125\n"3" 0.001\n', "p"),
        ("p\n1 0.5\n2 0.125\n3 0.001\n", None),
        ("p\n1,0.5\n2,0.125\n3,0.001\n", "p"),
        ("t\tp\ng1\t7\t0.5\ng2\t8\t0.125\ng3\t9\t0.001\n", "p"),
        (",0\n0,0.5\n1,0.125\n2,0.001\n", None),
        ('note,p\n"two\nlines, here","0,5"\nb,"0,125"\nc,"0,001"\n', "p"),
        ("# made by savetxt\n# t p\n1 5.0e-01\n2 1.25e-01\n3 1e-3\n", "p"),
        ("id p\n1 0,5\n2 0,125\n3 0,001\n", "p"),
        ("名|p\na|0.5\nb|0.125\nc|0.001\n", None),
        ("true\n0.5\n0.125\n0.001\n", None),
        ("p\n50%\n12.5 %\n0.1%\n", None),
        ("p\n0.5\np\n0.125\n０.００１\n", None),
        ("id,p\n1,0.5\n2,0.125\n3,0.001\nnote,\n", "p"),
        (npy(np.array(VALUES, ">f8")), None),
        (npy(np.array([[1, 2, 3], VALUES]).T), "2"),
        (npy(np.array([(1, v) for v in VALUES], [("id", int), ("p", float)])), "p"),
    ],
)
def test_files_as_people_save_them(content, column, read):
    assert read(content, column).values.tolist() == VALUES


def test_missing_cells_are_counted_and_rows_are_the_file_s(read):
    column = read("p\nNA\n0.5\n\n#N/A\n0.125\nnan\n0.001\n\n")
    assert (
        column.values.tolist(),
        column.rows.tolist(),
        column.skipped.get("empty or NA cell", 0),
    ) == (VALUES, [3, 6, 8], 4)
    assert read("id,p\n1,\n2,NA\n3,0.5\n", "p").skipped.get("empty or NA cell", 0) == 2
    assert read(npy(np.array([np.nan, 0.5]))).skipped.get("empty or NA cell", 0) == 1


@pytest.mark.parametrize(
    ("content", "dialect", "values"),
    [
        ('x\n"1,234.5"\n−2\n-Inf\n', {}, [1234.5, -2, -np.inf]),
        ("x;y\n1.234,5;a\n2 000,25;b\n", {}, [1234.5, 2000.25]),
        ("x\n133530,6\n99749,55\n7\n", {}, [133530.6, 99749.55, 7]),
        ("x\n1,234\n5,678\n", {"decimal": ","}, [1.234, 5.678]),
        ('x\n"1,234"\n"5,678"\n', {"decimal": "."}, [1234, 5678]),
        (f"{2**62}\n{2**62 + 1}\n", {}, [2**62, 2**62 + 1]),
    ],
)
def test_scores(content, dialect, values, read):
    assert read(content, unit_interval=False, **dialect).values.tolist() == values


@pytest.mark.parametrize(
    ("content", "column", "words"),
    [
        ("p\n0.5\n<0.001\n", None, "row 3: '<0.001' is a bound"),
        ("<0.001\n0.5\n0.4\n", None, "row 1: '<0.001' is a bound"),
        ("p\nabc\n0.5\n0.4\n", None, "row 2: 'abc' is not a number"),
        ("level\nabout 0.3\n0.5\n0.4\n", None, "row 2: 'about 0.3'"),
        ("id,p\n1,oops\n2,0.5\n3,0.4\n", "p", "row 2: 'oops'"),
        ("name,level\na,0.5\nb,oops\nc,0.4\n", None, "row 3: 'oops'"),
        ("a,b\n1,0.5\n2,0.6\n", None, 'Several columns.*"a", "b"'),
        ("a,b\n1,0.5\n", "c", 'no column "c"'),
        ("p,P \n0.1,0.5\n", "-p", "Columns 1 and 2"),
        ("a;b\n1;0.5\n2;0,25\n3;0.5\n", "b", "row 3.*decimal mark"),
        ("a;b\n1;1,234\n2;5,678\n", "b", "row 2.*thousands separator"),
        ("day 1,5\nday 2,7\n", None, "could be a decimal mark"),
        ("12,5\n13,25\n", None, "one number or two columns"),
        ("a,b\n1,0.5\n2,0,5\n3,0.1\n", "b", "row 3 has 3 cells"),
        ("a,b\n1,0.5\n2,0.25\nTotal,0.75\n", "b", "row 4 is a summary"),
        ('a,b\n1,0.5\n2,0.1\n"x,0.5\n3,0.2\n', "b", "row 4.*quote"),
        ("x\n1e999\n", None, "beyond float64"),
        ("", None, "empty"),
        ("a,b\n", "b", "no numbers"),
        (b"PK\x03\x04", None, "spreadsheet"),
        (bytes(range(256)), None, "binary"),
        (npy(np.ones(9))[:-8], None, "damaged"),
        (npy(np.array([None])), None, "objects"),
        (npy(np.ones((2, 2))), None, "Several columns"),
    ],
)
def test_ambiguity_names_the_cause(content, column, words, read):
    with pytest.raises(ValueError, match=words):
        read(content, column, unit_interval=False)
