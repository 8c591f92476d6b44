import numpy as np
import pytest

from filterqn import InputError, Options, Problem, solve


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("disp", "off"),
        ("disp", "False"),
        ("catch_interrupt", "no"),
        ("feasibility_tol", 0),
        ("x_scale", [1, -1]),
        ("x_scale", [1, [2, 3]]),
        ("x_scale", "auto"),
    ],
)
def test_a_bad_value_is_named(name, value):
    with pytest.raises(InputError, match=f"option {name} must be"):
        Options(**{name: value})


@pytest.mark.parametrize("value", [0, 2, np.True_, None])
def test_a_flag_may_be_a_number(value):
    assert Options(disp=value).disp is value


def test_the_length_of_x_scale_is_checked_before_any_evaluation():
    with pytest.raises(InputError, match="option x_scale"):
        solve(Problem(pytest.fail, [1, 2]), x_scale=[1, 2, 3])
