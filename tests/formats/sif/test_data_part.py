"""The data part, rule by rule."""

import math

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from filterqn import load

INF = math.inf
TWO_VARIABLES = "VARIABLES\n|X\n|Y\n"


@pytest.mark.parametrize(
    ("cards", "value"),
    [
        ("IA|K|7|-9", -2),
        ("IS|K|7|10", 3),
        ("IM|K|7|3", 21),
        ("ID|K|-2|9", -4),
        ("I=|K|7", 7),
        ("I+|K|7||-2", 5),
        ("I-|K|7||-2", 9),
        ("I*|K|7||-2", -14),
        ("I/|K|7||-2", -3),
        ("RE|R||-2.9\nIR|K|R", -2),
    ],
)
def test_integer_parameters(read, cards, value):
    text = f"IE|7||7\nIE|-2||-2\n{cards}\nRI|V|K\n{TWO_VARIABLES}START POINT\nZ|S|X||V"
    assert read(text).x0[0] == value


@pytest.mark.parametrize("kind", "RA")
@pytest.mark.parametrize(
    ("card", "value"),
    [
        ("E|V||1.5D-1", 0.15),
        ("E|V||- 1.5+2", -150),
        ("A|V|P|1.0", 3),
        ("S|V|P|1.0", -1),
        ("M|V|P|3.0", 6),
        ("D|V|P|3.0", 1.5),
        ("F|V|HYPTAN|0.5", math.tanh(0.5)),
        ("=|V|P", 2),
        ("+|V|P||Q", 10),
        ("-|V|P||Q", -6),
        ("*|V|P||Q", 16),
        ("/|V|P||Q", 0.25),
        ("(|V|LOG10||Q", math.log10(8)),
    ],
)
def test_real_parameters(read, kind, card, value):
    text = f"RE|P||2.0\nRE|Q||8.0\n{kind}{card}\n{TWO_VARIABLES}START POINT\nZ|S|X||V"
    assert read(text).x0[0] == value


@pytest.mark.parametrize(
    ("cards", "names"),
    [
        ("DO|I|3||1\nDI|I|-1\nX|X(I)\nOD|I", "X3 X2 X1"),
        ("DO|I|3||1\nX|X(I)\nND\n|Y", "Y"),
        ("DO|I|1||3\nDO|J|I||3\nX|X(I,J)\nND", "X1,1 X1,2 X1,3 X2,2 X2,3 X3,3"),
        ("DO|I|-1||1\nDO|J|1||1\nX|X(I,,J)\nOD|J\nX|Y(I)\nOD|I", "X-1,1 Y-1 X0,1 Y0 X1,1 Y1"),
        ("X|X(1,3,1)\nX|Y()\n|Z(1)\n|X1,3,1", "X1,3,1 Y Z(1)"),
    ],
)
def test_loops_and_indexed_names(read, cards, names):
    problem = read(f"IE|1||1\nIE|3||3\nIE|-1||-1\nVARIABLES\n{cards}")
    assert list(problem.variable_names) == names.split()


@pytest.mark.parametrize(
    ("cards", "bounds"),
    [
        ("", (0, INF)),
        ("LO|B|X|-1.0\nUP|B|X|2.0", (-1, 2)),
        ("FX|B|X|3.0", (3, 3)),
        ("FR|B|X", (-INF, INF)),
        ("MI|B|X", (-INF, 0)),
        ("UP|B|X|0.0", (-INF, 0)),
        ("MI|B|X\nUP|B|X|5.0", (-INF, 5)),
        ("XU|B|'DEFAULT'|4.0\nXM|B|X", (-INF, 4)),
        ("XU|B|'DEFAULT'|4.0\nXP|B|X", (0, INF)),
        ("LO|B|X|-1.0D+20\nUP|B|X|1.0D+30", (-INF, INF)),
    ],
)
def test_bounds(read, cards, bounds):
    problem = read(f"{TWO_VARIABLES}BOUNDS\n{cards}")
    assert (problem.lb[0], problem.ub[0]) == bounds


def test_constants_ranges_and_scales(read):
    problem = read(f"""{TWO_VARIABLES}GROUPS
        N|COST|X|1.0|'SCALE'|0.5
        N|MORE|Y|3.0
        L|BELOW|X|1.0|X|2.0
        G|ABOVE|Y|8.0|'SCALE'|4.0
        E|EQUAL|X|1.0|Y|1.0
        CONSTANTS
        |C|'DEFAULT'|1.0
        |C|ABOVE|4.0
        RANGES
        |R|'DEFAULT'|-6.0
        |R|BELOW|5.0
    """)
    x = np.array([10.0, 100.0])
    assert problem.objective(x) == (10 - 1) / 0.5 + 300 - 1
    assert_array_equal(problem.constraints(x), [29, 199, 109])
    assert_array_equal(problem.jacobian(x).toarray(), [[3, 0], [0, 2], [1, 1]])
    assert_array_equal([problem.cl, problem.cu], [[-5, 0, 0], [0, 6, 0]])


def test_a_typed_constraint_with_a_default_type(read):
    data = f"""{TWO_VARIABLES}GROUPS
        E|A|X|2.0|'SCALE'|4.0
        E|B|X|1.0|Y|-1.0
        CONSTANTS
        |C|A|1.0
        GROUP TYPE
        GV|CUBE|T
        GROUP USES
        T|'DEFAULT'|CUBE
    """
    problem = read(data, "GROUPS\nINDIVIDUALS\nT|CUBE\nF|||T**3\nENDATA")
    assert problem.objective([2, 5]) == 0
    assert_array_equal(problem.constraints([2, 5]), [27 / 4, -27])
    assert_array_equal(problem.jacobian([2, 5]).toarray(), [[13.5, 0], [27, -27]])
    assert not problem.linear.any()


@pytest.mark.parametrize("keyword", ["QUADRATIC", "HESSIAN", "QUADS", "QUADOBJ", "QSECTION"])
def test_quadratic_sections_give_one_triangle(read, keyword):
    problem = read(f"{TWO_VARIABLES}{keyword}\n|X|X|2.0|Y|3.0\n|Y|X|1.0\n|Y|Y|6.0")
    assert_array_equal([problem.gradient([1, 0]), problem.gradient([0, 1])], [[2, 4], [4, 6]])


def test_the_first_start_counts_and_multipliers_do_not(read):
    problem = read(f"""{TWO_VARIABLES}GROUPS
        E|C|X|1.0
        START POINT
        |FIRST|X|1.0|C|9.0
        M|FIRST|'DEFAULT'|8.0
        |SOLUTION|X|5.0|Y|6.0
    """)
    assert_array_equal(problem.x0, [1, 0])


def test_a_dollar_starts_a_comment(read):
    problem = read("VARIABLES\n|X|$ in metres\nSTART POINT\n|S|X|2.0|$ Y|3.0")
    assert_array_equal(problem.x0, [2])


@pytest.mark.parametrize(
    ("cards", "doubt", "start"),
    [
        ("START POINT\n|S|X|1234567890123", r"line 6: 1234567890123 overruns", 123456789012),
        ("|Z|INTEGER", r"line 5: variables marked INTEGER are read as continuous", 0),
        ("BOUNDS\nFR|ONE|X\nFR|TWO|Y", r"line 7: 'TWO' is passed over", 0),
        ("GROUPS\nE|C\nRANGES\n|R|C|1.0", r"line 8: the range of 'C' is passed over", 0),
        ("START POINT\n|S|X", r"line 6: no number at column 25", 0),
        ("START POINT\n|S|Y|1.0\n|Z|X|2.0\n|S|Y|3.0", r"line 7: 'Z' is passed over", 0),
    ],
)
def test_what_the_author_can_hardly_have_meant_is_pointed_out(read, cards, doubt, start):
    with pytest.warns(UserWarning, match=rf"TEST\.SIF, {doubt}"):
        assert read(TWO_VARIABLES + cards).x0[0] == start


@pytest.mark.parametrize("written", ["330.0", "-30.0", "-.5", "1.5D+2"])
@pytest.mark.parametrize("columns_early", [1, 2, 7])
def test_a_number_that_starts_early_is_read_whole(tmp_path, written, columns_early):
    def card(start, columns=columns_early):
        return start.ljust(24 - columns) + written

    path, few = tmp_path / "EARLY.SIF", min(columns_early, 2)
    lines = [
        *("NAME          EARLY", card(" RE LEAST"), " IE 1                   1"),
        *("VARIABLES", " X  X(1)", "    Y", "GROUPS"),
        *(card(" XN COST      X(1)", few), card(" N  COST      Y", few)),
        *("BOUNDS", " ZL EARLY     Y                        LEAST", "ENDATA"),
    ]
    path.write_text("\n".join(lines))
    with pytest.warns(UserWarning, match="line 2: .* starts before column 25"):
        problem = load(path)
    value = float(written.replace("D", "E"))
    assert [problem.lb[1], *problem.gradient(problem.x0)] == [value] * 3


def test_a_name_that_ends_in_digits_keeps_them(read):
    problem = read("VARIABLES\n|X        1\nSTART POINT\n|S|X        1|2.5")
    assert_array_equal(problem.x0, [2.5])
