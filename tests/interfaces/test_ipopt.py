"""Ipopt's options as ours."""

import re
import subprocess
import sys

import pytest

from filterqn import InputError
from filterqn.interfaces import ipopt
from filterqn.interfaces.settings import read_settings
from filterqn.options import OPTION_NAMES

LIST_OPTIONS = """
import casadi
x = casadi.SX.sym("x")
options = {"print_options_documentation": "yes", "print_advanced_options": "yes"}
casadi.nlpsol("solver", "ipopt", {"x": x, "f": x * x}, {"ipopt": options})()
"""


@pytest.mark.parametrize(
    ("given", "ours"),
    [
        ({"max_iter": 5.0, "tol": "1e-9"}, {"maxiter": 5, "tol": 1e-9}),
        ({"OF_max_iter": 5, "maxiter": 9}, {"maxiter": 5}),
        ({"max_cpu_time": 8, "max_wall_time": 3}, {"maxtime": 3}),
        ({"constr_viol_tol": 1e-10}, {"feasibility_tol": 1e-10}),
        ({"constr_viol_tol": 1e-2, "tol": 1e-4}, {"feasibility_tol": 1e-4, "tol": 1e-4}),
        ({"print_level": 4}, {"disp": False}),
        ({"print_level": 5}, {"disp": True}),
        ({"hessian_approximation": "limited-memory"}, {"hessian": "lowrank"}),
        ({"hessian_approximation": "exact"}, {"hessian": "auto"}),
        ({"hessian_approximation": "limited-memory", "hessian": "sr1"}, {"hessian": "sr1"}),
    ],
)
def test_the_common_options_keep_their_meaning(given, ours):
    assert read_settings(given).options == ours


def test_every_option_that_ipopt_lists_is_known():
    text = subprocess.check_output([sys.executable, "-c", LIST_OPTIONS], text=True)
    names = set(re.findall(r"^([a-z]\w+) +(?:\(|-inf|[-\d])", text, re.MULTILINE))
    assert len(names) > 200
    assert {name for name in names if not ipopt.has_no_meaning(name)} <= {"tol", *ipopt.KINDS}


def test_neither_ours_nor_a_misspelling_passes_for_ipopts():
    names = [*OPTION_NAMES, *ipopt.KINDS, "max_iters", "max_time", "tolerance", "constr_tol"]
    assert not [name for name in names if ipopt.has_no_meaning(name)]


@pytest.mark.parametrize(
    "given",
    [
        {"mu_target": 1e-3},
        {"obj_scaling_factor": 0},
        {"nlp_upper_bound_inf": 1e30},
        {"nlp_lower_bound_inf": "-1e30"},
        {"bound_relax_factor": 0.1, "constr_viol_tol": 1},
    ],
    ids=str,
)
def test_a_problem_that_cannot_be_posed_here_is_refused(given):
    with pytest.raises(InputError, match=f"option {next(iter(given))}=.* is not supported"):
        read_settings(given)


def test_a_named_options_file_is_read_and_wins(tmp_path):
    (path := tmp_path / "ipopt.opt").write_text("# limits\nmax_iter 7 # few\nobj_scaling_factor -2")
    settings = read_settings({"max_iter": 50, "option_file_name": str(path)})
    assert settings.options == {"maxiter": 7} and settings.restatement.reversed
    path.write_text("max_iter")
    with pytest.raises(InputError, match=r"ipopt\.opt: the option max_iter has no value"):
        read_settings({"option_file_name": path})
