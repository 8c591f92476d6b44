"""Ipopt's options, which the scripts of Pyomo's, AMPL's and JuMP's users are full of."""

from __future__ import annotations

import re
import shlex
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from filterqn.arrays import Array
from filterqn.errors import InputError, warn
from filterqn.model.inputs import INFINITE_BOUND
from filterqn.options import Options
from filterqn.problem import Problem

# Those that have a meaning here, with their types. `maxit` and `outlev` are AMPL's older names.
KINDS = {
    "max_iter": int,
    "maxit": int,
    "max_cpu_time": float,
    "max_wall_time": float,
    "constr_viol_tol": float,
    "hessian_approximation": str,
    "print_level": int,
    "outlev": int,
    "sb": str,  # There is no banner to suppress.
    "option_file_name": str,
    # These change which problem is solved.
    "obj_scaling_factor": float,
    "nlp_lower_bound_inf": float,
    "nlp_upper_bound_inf": float,
    "mu_target": float,
    "bound_relax_factor": float,
}
_SIGNED = ("obj_scaling_factor", "nlp_lower_bound_inf", "nlp_upper_bound_inf")
_USUAL_VIOLATION = 1e-4  # Ipopt's `constr_viol_tol`, which caps its relaxation of bounds
TABLE_LEVEL = 5  # the `print_level` from which Ipopt shows its iterations
_LIMITS = {
    "max_iter": "maxiter",
    "maxit": "maxiter",
    "max_cpu_time": "maxtime",
    "max_wall_time": "maxtime",
}
_HESSIANS = {"exact": "auto", "limited-memory": "lowrank"}

# The rest, by family. They are told from other unknown names so that a misspelling stays an error.
_OTHERS = re.compile(
    r"""(accept(able)? | adaptive_mu | alpha | bound | constr_mult | corrector | dependency | file
        | filter | findiff | fixed | gamma | jacobian | kappa | least_square | limited_memory
        | linear | ma\d\d | mu | mumps | neg_curv | nlp | nu | obj | pardiso(mkl)? | perturb | print
        | quality_function | residual | resto | s | sigma | skip | slack | soc | soft_resto | spral
        | theta | tiny_step | warm_start | watchdog | wsmp)_\w+
    | (derivative_test | expect_infeasible_problem | recalc_y)\w*
    | (barrier_tol | compl_inf | diverging_iterates | dual_inf)_(tol | factor)
    | (first | max | min)_(hessian_perturbation | refinement_steps)
    | max_(filter_resets | resto_iter | soc | soft_resto_iters)
    | (grad_f | hessian | jac_c | jac_d)_constant
    | check_derivatives_for_naninf | delta | eta_phi | evaluate_orig_obj_at_resto_trial
    | fast_step_computation | gradient_approximation | halt_on_ampl_error
    | hessian_approximation_space | honor_original_bounds | hsllib | inf_pr_output
    | line_search_method | mehrotra_algorithm | num_linear_variables
    | output_file | pardisolib | point_perturbation_radius | replace_bounds
    | required_infeasibility_reduction | rho | start_with_resto | tau_min | timing_statistics
    """,
    re.VERBOSE,
)


class Restatement(NamedTuple):
    """What Ipopt's options change in the problem itself."""

    reversed: bool  # the objective's sense
    lowest: float  # a lower side at or below this is none
    highest: float

    @classmethod
    def of(cls, given: Mapping[str, Any]) -> Restatement:
        """Options that pose a problem which cannot be posed here are refused."""
        factor = given.get("obj_scaling_factor", 1.0)
        lowest = given.get("nlp_lower_bound_inf", -INFINITE_BOUND)
        highest = given.get("nlp_upper_bound_inf", INFINITE_BOUND)
        relaxation = min(
            given.get("bound_relax_factor", 0.0), given.get("constr_viol_tol", _USUAL_VIOLATION)
        )
        no_bound = f"a bound of size {INFINITE_BOUND:g} or more is always none"
        for name, is_possible, reason in (
            ("obj_scaling_factor", 0 < abs(factor) < np.inf, "it must be finite and not 0"),
            ("nlp_lower_bound_inf", lowest >= -INFINITE_BOUND, no_bound),
            ("nlp_upper_bound_inf", highest <= INFINITE_BOUND, no_bound),
            ("mu_target", not given.get("mu_target"), "no barrier term stays in the answer"),
            ("bound_relax_factor", relaxation <= _USUAL_VIOLATION, "bounds are never widened"),
        ):
            if not is_possible:
                raise InputError(f"option {name}={given[name]:g} is not supported: {reason}")
        return cls(factor < 0, lowest, highest)

    def apply(self, problem: Problem) -> None:
        problem.maximize ^= self.reversed
        problem.lb, problem.ub = self.sides(problem.lb, problem.ub)
        problem.cl, problem.cu = self.sides(problem.cl, problem.cu)

    def sides(self, lower: Array, upper: Array) -> tuple[Array, Array]:
        """Without those that count as infinite. An equality stays one at any size."""
        apart = lower != upper
        return (
            np.where(apart & (lower <= self.lowest), -np.inf, lower),
            np.where(apart & (upper >= self.highest), np.inf, upper),
        )


def read_options_file(path: Any) -> dict[str, str]:
    """Names and values in turn, with comments from `#` to the line's end."""
    try:
        lexer = shlex.shlex(Path(path).read_text(encoding="utf-8"), posix=True)
        lexer.whitespace_split, lexer.escape, lexer.quotes = True, "", '"'
        words = list(lexer)
    except FileNotFoundError:  # Ipopt goes on without it too.
        warn(f"option_file_name: there is no file {path}", UserWarning)
        return {}
    except (OSError, TypeError, ValueError) as error:
        raise InputError(f"option_file_name: {path} cannot be read: {error}") from None
    if len(words) % 2:
        raise InputError(f"{path}: the option {words[-1]} has no value")
    return {name.lower(): value for name, value in zip(words[::2], words[1::2], strict=True)}


def has_no_meaning(name: str) -> bool:
    """Whether this is an option of Ipopt's that has no counterpart here."""
    return name not in KINDS and _OTHERS.fullmatch(name) is not None


def translate(given: Mapping[str, Any]) -> dict[str, Any]:
    """`given` with our options in place of those in `KINDS`. Of two limits, the tighter holds."""
    ours = {name: value for name, value in given.items() if name not in KINDS}
    for name, value in given.items():
        if KINDS.get(name) in (int, float) and name not in _SIGNED and not value >= 0:
            raise InputError(f"option {name} must be at least 0, not {value!r}")
        if name in _LIMITS:
            ours[_LIMITS[name]] = min(value, ours.get(_LIMITS[name], value))
        elif name in ("print_level", "outlev"):
            ours.setdefault("disp", value >= TABLE_LEVEL)
        elif name == "constr_viol_tol":
            if not value:
                raise InputError(f"option {name} must be positive, not {value!r}")
            # Ipopt holds the violation to `tol` as well, so this can only tighten it.
            ours.setdefault("feasibility_tol", min(value, given.get("tol", Options.tol)))
        elif name == "hessian_approximation":
            if str(value).lower() not in _HESSIANS:
                raise InputError(f"option {name} must be one of {tuple(_HESSIANS)}, not {value!r}")
            ours.setdefault("hessian", _HESSIANS[value.lower()])
    return ours
