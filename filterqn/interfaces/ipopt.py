"""Ipopt's options, which the scripts of Pyomo's, AMPL's and JuMP's users are full of."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any

from filterqn.errors import InputError
from filterqn.options import Options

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
}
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
    | line_search_method | mehrotra_algorithm | num_linear_variables | option_file_name
    | output_file | pardisolib | point_perturbation_radius | replace_bounds
    | required_infeasibility_reduction | rho | sb | start_with_resto | tau_min | timing_statistics
    """,
    re.VERBOSE,
)


def has_no_meaning(name: str) -> bool:
    """Whether this is an option of Ipopt's that has no counterpart here."""
    return name not in KINDS and _OTHERS.fullmatch(name) is not None


def translate(given: Mapping[str, Any]) -> dict[str, Any]:
    """`given` with our options in place of those in `KINDS`. Of two limits, the tighter holds."""
    ours = {name: value for name, value in given.items() if name not in KINDS}
    for name, value in given.items():
        if KINDS.get(name) in (int, float) and not value >= 0:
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
