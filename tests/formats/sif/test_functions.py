"""The ELEMENTS and GROUPS parts, and Fortran's rules for expressions."""

import math
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from filterqn import ProblemFileError

X, Y = 0.7, -2.5


def continued(code, text):
    """The expression on as many cards as it needs."""
    pieces = [text[i : i + 41] for i in range(0, len(text), 41)]
    return f"{code}|||" + f"\n{code}+|||".join(pieces)


@pytest.mark.parametrize(
    ("expression", "value"),
    [
        ("7 / 2 * X", 3 * X),
        ("X * 7 / 2", 3.5 * X),
        ("(-7) / 2", -3),
        ("2 ** (-1) + 2.0 ** (-1)", 0.5),
        ("2 ** 3 ** 2", 512),
        ("- Y ** 2", -(Y**2)),
        ("Y ** 3", Y**3),
        ("X - Y - 1", X - Y - 1),
        ("X / Y / 2", X / Y / 2),
        ("X / -Y * 2", X / -Y * 2),
        ("1.5D+1 + .5E1 + 2.D0 + 1 0", 32),
        ("dexp(x) * Sin( y )", math.exp(X) * math.sin(Y)),
        ("ATAN2(X, Y) + ALOG10(X)", math.atan2(X, Y) + math.log10(X)),
        ("MAX(X, Y, 0.9) + MIN(X, Y)", 0.9 + Y),
        ("SIGN(X, Y) + SIGN(3, 0)", 3 - X),
        ("MOD(-7, 4) + DIM(X, Y)", -3 + X - Y),
        ("INT(Y) * 10 + NINT(Y)", -23),
        ("ABS(-7) / 2 + DBLE(7) / 2", 6.5),
    ],
)
def test_arithmetic(element, expression, value):
    assert element(f"F|||{expression}").objective([X, Y]) == pytest.approx(value, rel=1e-14)


@pytest.mark.parametrize(
    ("condition", "holds"),
    [
        ("1.EQ.1", True),
        ("X.GT.0..AND.Y.GE.0", False),
        (".TRUE. .OR. X.LT.Y .AND. .FALSE.", True),
        (".NOT. X.LE.Y .AND. X.NE.Y", True),
        ("X > Y .NEQV. X >= Y", False),
    ],
)
def test_conditions(element, condition, holds):
    problem = element(f"A|C||{condition}\nI|C|V|X\nE|C|V|Y\nF|||V", "L|C\nR|V")
    assert problem.objective([X, Y]) == (X if holds else Y)


def test_an_integer_temporary_truncates(element):
    assert element("A|K||Y\nF|||K / 4 + K", "I|K").objective([X, Y]) == -2


def test_continuations_join_anywhere_and_brackets_nest_deeply(element):
    problem = element(continued("F", "(" * 3000 + "12345.678*X" + ")" * 3000))
    assert problem.objective([X, Y]) == 12345.678 * X


def test_derivatives_come_from_the_value_not_from_the_g_cards(element):
    problem = element("F|||SQRT(X) * Y\nG|X||999.0\nG|Y||UNKNOWN")
    assert_allclose(problem.gradient([4, 3]), [0.75, 2], rtol=1e-15)


def test_the_stated_slope_serves_where_the_chain_rule_fails(element):
    problem = element("A|S||SQRT(X)\nF|||X * S + S * S * S * Y + Y\nG|X||1.5 * S * (1 + Y)", "R|S")
    assert problem.objective([0, 3]) == 3
    assert_array_equal(problem.gradient([0, 3]), [0, 1])


def test_the_jacobian_is_mended_in_its_own_pattern(read):
    data = """
        VARIABLES
        |X
        |Y
        GROUPS
        E|A|X|1.0
        E|B|X|1.0|Y|2.0
        GROUP TYPE
        GV|ROOT|T
        GROUP USES
        T|'DEFAULT'|ROOT
    """
    problem = read(data, "GROUPS\nINDIVIDUALS\nT|ROOT\nF|||T*SQRT(T)\nG|||1.5*SQRT(T)\nENDATA")
    for copy in (pickle.loads(pickle.dumps(problem)), problem):
        assert_array_equal(copy.jacobian([0, 2]).data, [0, 3, 6])
    assert list(problem.constraint_names) == ["A", "B"]


def test_a_slope_that_is_infinite_stays_so(element):
    problem = element("F|||SQRT(X) + Y\nG|X||0.5 / SQRT(X)")
    assert problem.objective([0, 3]) == 3
    assert problem.gradient([0, 3])[0] == math.inf
    assert math.isnan(problem.objective([-1, 3]))


@pytest.mark.parametrize("x", [-1.0, 0.0])
def test_a_branch_that_is_not_taken_leaves_no_nan(element, x):
    statements = """
        A|T||LOG(X * Y)
        A|V||Y * Y
        A|C||X .GT. 0.0
        I|C|V|T * T
        A|C||X .GT. 1.0
        I|C|V|V + T
        F|||V
    """
    problem = element(statements, "R|T\nR|V\nL|C")
    assert problem.objective([x, 3]) == 9
    assert_array_equal(problem.gradient([x, 3]), [0, 6])


@pytest.mark.parametrize("size", [1e-300, 1e-100, 1e100, 1e250])
def test_mended_slopes_hold_at_any_size(element, size):
    problem = element("F|||X * SQRT(X) + X * Y\nG|X||1.5 * SQRT(X) + Y")
    assert_array_equal(problem.gradient([0, size]), [size, 0])


@pytest.mark.parametrize(
    ("statements", "cause"),
    [
        ("F|||X +", "ends where a value is needed"),
        ("F|||(X", "bracket that is not closed"),
        ("F|||X, Y", "stray ','"),
        ("F|||X * * * Y", r"'\*' where a value is needed"),
        ("F|||__import__('os')", "'_' where a value is needed"),
        ("F|||X + Z", "Z is used before it has a value"),
        ("F|||SIN(X, Y)", "SIN cannot take 2"),
        ("F|||X .GT. Y", "logical, but must be real"),
        ("F|||1D999", "too large"),
        ("F|||BESSEL(X)", "BESSEL is not an intrinsic"),
        ("F|||" + "X+" * 21 + "Y", "columns 25 to 65"),
        ("F+|||X", r"F\+ continues no F card"),
        ("A|Z||X\nF|||X", "temporary 'Z' has not been defined"),
        ("G|X||X ) Y\nF|||X", r"stray '\)'"),
    ],
)
def test_faulty_statements(element, statements, cause):
    with pytest.raises(ProblemFileError, match=rf"TEST\.SIF, line 21: .*{cause}"):
        element(statements)


def test_an_external_routine_is_refused_by_name(element):
    with pytest.raises(
        ProblemFileError, match="line 21: it needs the external Fortran routine PHI"
    ):
        element("F|||PHI( X ) * Y", "F|PHI")


def test_the_limit_on_continuations(element):
    with pytest.raises(ProblemFileError, match="limit of 1,000 continuation cards"):
        element("F|||X" + "\nF+|||+X" * 1001)


def test_a_function_with_a_careful_form_keeps_its_hessian(element):
    problem = element("F|||X * SQRT(Y)")
    hessian = problem.hessian(np.array([2.0, 4.0]), 1.0, np.empty(0)).toarray()
    assert hessian.tolist() == [[0, 0.25], [0.25, -0.0625]]
