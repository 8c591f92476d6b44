"""filterqn beside SLSQP on OpenMDAO's and dymos's own problems, and the cost of a Pyomo solve."""

import argparse
import contextlib
import io
import math
import os
import statistics
import sysconfig
import tempfile
import time
import warnings

import numpy as np

os.environ.setdefault("OPENMDAO_REPORTS", "0")

MAXITER = 300
FEASIBLE = 1e-5  # in the driver's scaling
SAME_OBJECTIVE = 1e-4  # relative


def sellar(om):
    from openmdao.test_suite.components.sellar import SellarDerivativesGrouped

    model = SellarDerivativesGrouped(
        nonlinear_solver=om.NonlinearBlockGS, linear_solver=om.DirectSolver
    )
    model.add_design_var("z", lower=np.array([-10.0, 0.0]), upper=10.0)
    model.add_design_var("x", lower=0.0, upper=10.0)
    model.add_objective("obj")
    model.add_constraint("con1", upper=0.0)
    model.add_constraint("con2", upper=0.0)
    return om.Problem(model), None


def beam(om):
    from openmdao.test_suite.test_examples.beam_optimization.beam_group import BeamGroup

    return om.Problem(BeamGroup(E=1.0, L=1.0, b=0.1, volume=0.01, num_elements=50)), None


def stressed_beam(om):
    from openmdao.test_suite.test_examples.beam_optimization import multipoint_beam_stress

    sizes = {"num_elements": 25, "num_cp": 5, "num_load_cases": 2}
    group = multipoint_beam_stress.MultipointBeamGroup
    return om.Problem(group(E=1.0, L=1.0, b=0.1, volume=0.01, max_bending=100.0, **sizes)), None


def trajectory(om, ode, segments):
    import dymos as dm

    problem = om.Problem()
    phase = dm.Phase(ode_class=ode, transcription=dm.Radau(num_segments=segments, order=3))
    problem.model.add_subsystem("path", dm.Trajectory()).add_phase("phase", phase)
    return problem, phase


def brachistochrone(om):
    from dymos.examples.brachistochrone.brachistochrone_ode import BrachistochroneODE

    problem, phase = trajectory(om, BrachistochroneODE, 10)
    phase.set_time_options(fix_initial=True, duration_bounds=(0.5, 10))
    for state in "xyv":
        phase.add_state(state, fix_initial=True, fix_final=state != "v")
    phase.add_control("theta", units="deg", lower=0.01, upper=179.9)
    phase.add_parameter("g", units="m/s**2", val=9.80665)
    phase.add_objective("time", loc="final", scaler=10)

    def guess():
        phase.set_time_val(0.0, 2.0)
        for state, ends in {"x": [0, 10], "y": [10, 5], "v": [0, 9.9]}.items():
            phase.set_state_val(state, ends)
        phase.set_control_val("theta", [5, 100.5])

    return problem, guess


def van_der_pol(om):
    from dymos.examples.vanderpol.vanderpol_ode import VanderpolODE

    problem, phase = trajectory(om, VanderpolODE, 15)
    phase.set_time_options(fix_initial=True, fix_duration=True, units="s")
    for state, units in {"x0": "V/s", "x1": "V", "J": None}.items():
        phase.add_state(state, fix_initial=True, rate_source=f"{state}dot", units=units)
    phase.add_control("u", lower=-0.75, upper=1.0, continuity=True, rate_continuity=True)
    for state in ("x0", "x1"):
        phase.add_boundary_constraint(state, loc="final", equals=0.0)
    phase.add_objective("J", loc="final")

    def guess():
        phase.set_time_val(0.0, 15.0)
        for state, ends in {"x0": [1, 0], "x1": [1, 0], "J": [0, 1]}.items():
            phase.set_state_val(state, ends)
        phase.set_control_val("u", -0.75)

    return problem, guess


def double_integrator(om):
    from dymos.examples.double_integrator.double_integrator_ode import DoubleIntegratorODE

    problem, phase = trajectory(om, DoubleIntegratorODE, 30)
    phase.set_time_options(fix_initial=True, fix_duration=True, units="s")
    phase.add_state("v", fix_initial=True, fix_final=True, rate_source="u", units="m/s")
    phase.add_state("x", fix_initial=True, rate_source="v", units="m")
    phase.add_control(
        "u", shape=(1,), units="m/s**2", lower=-1, upper=1, continuity=False, rate_continuity=False
    )
    phase.add_objective("x", loc="final", scaler=-1)

    def guess():
        phase.set_time_val(0.0, 1.0)
        phase.set_state_val("x", [0, 0.25])
        phase.set_state_val("v", [0, 0])
        phase.set_control_val("u", [1, -1])

    return problem, guess


def ascent(om):
    from dymos.examples.ssto.launch_vehicle_ode import LaunchVehicleODE

    class Vehicle(LaunchVehicleODE):
        def declare_coloring(self, **_):
            # Sparsity found at the guess, where there is no drag, would make the partials wrong.
            nodes = np.arange(self.options["num_nodes"])
            self.declare_partials("*", "*", rows=nodes, cols=nodes, method="cs")

    problem, phase = trajectory(om, Vehicle, 12)
    phase.set_time_options(fix_initial=True, duration_bounds=(10, 500))
    states = {  # the size of each, of its defects, and a guess at its ends
        "x": (1e5, 1e4, [0, 1.15e5]),
        "y": (1e5, 1e4, [0, 1.85e5]),
        "vx": (1e3, 1e3, [0, 7796.6961]),
        "vy": (1e3, 1e3, [1e-6, 0]),
        "m": (1e2, 1e2, [117000, 1163]),
    }
    for state, (size, defect, _) in states.items():
        phase.add_state(
            state, fix_initial=True, ref=size, defect_ref=defect, rate_source=f"{state}dot"
        )
    phase.add_control("theta", units="rad", lower=-1.57, upper=1.57)
    phase.add_parameter("thrust", units="N", val=2.1e6)
    for state, end in {"y": 1.85e5, "vx": 7796.6961, "vy": 0.0}.items():
        phase.add_boundary_constraint(state, loc="final", equals=end)
    phase.add_objective("time", loc="final", scaler=0.01)

    def guess():
        phase.set_time_val(0.0, 150.0)
        for state, (*_, ends) in states.items():
            phase.set_state_val(state, ends)
        phase.set_control_val("theta", [1.5, -0.76])

    return problem, guess


PROBLEMS = {
    each.__name__: each
    for each in (
        sellar,
        beam,
        stressed_beam,
        brachistochrone,
        van_der_pol,
        double_integrator,
        ascent,
    )
}


def run(name, solver, slsqp_tol=1e-6):
    """One run, with its objective and violation read from the model rather than the solver."""
    import openmdao.api as om

    from filterqn.interfaces.openmdao import FilterQNDriver

    np.random.seed(0)  # noqa: NPY002 (OpenMDAO colours from this generator)
    problem, guess = PROBLEMS[name](om)
    slsqp = om.ScipyOptimizeDriver(optimizer="SLSQP", tol=slsqp_tol, maxiter=MAXITER)
    problem.driver = driver = slsqp if solver == "SLSQP" else FilterQNDriver(maxiter=MAXITER)
    with contextlib.redirect_stdout(io.StringIO()), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        if guess:
            driver.declare_coloring()
        problem.setup()
        if guess:
            guess()
        started = time.process_time()
        outcome = problem.run_driver()
    values, sides = (
        driver.get_constraint_values(),
        driver.autoscaler.get_bounds_scaling("constraint"),
    )
    gaps = [0.0]
    for key, value in values.items():
        side = sides[key]
        for bound, sign in ((side.lower, 1), (side.equals, 1), (side.upper, -1), (side.equals, -1)):
            gaps += [] if bound is None else [np.max(sign * (bound - value))]
    return {
        "claimed": outcome.success,
        "objective": next(iter(driver.get_objective_values().values())).item(),
        "violation": max(gaps),
        "runs": outcome.model_evals,
        "gradients": outcome.deriv_evals,
        "seconds": time.process_time() - started,
    }


def compare(names, slsqp_tol):
    print("| Problem | Solver | Solved | Objective | Violation | Model runs | Gradients | CPU s |")
    print("|---|---|---|--:|--:|--:|--:|--:|")
    ratios, all_solved = [], True
    for name in names:
        runs = {solver: run(name, solver, slsqp_tol) for solver in ("filterqn", "SLSQP")}
        feasible = [each["objective"] for each in runs.values() if each["violation"] <= FEASIBLE]
        best = min(feasible, default=math.nan)
        for solver, each in runs.items():
            is_best = each["objective"] <= best + SAME_OBJECTIVE * abs(best)
            solved = each["claimed"] and each["violation"] <= FEASIBLE and is_best
            each["solved"] = solved
            all_solved &= solved or solver == "SLSQP"
            print(
                f"| {name} | {solver} | {'yes' if solved else 'no'} | {each['objective']:.7g} "
                f"| {each['violation']:.0e} | {each['runs']} | {each['gradients']} "
                f"| {each['seconds']:.1f} |",
                flush=True,
            )
        if all(each["solved"] for each in runs.values()):
            ratios.append([each["gradients"] for each in runs.values()])
    if not ratios:
        return all_solved
    ours, theirs = np.transpose(ratios)
    print(
        f"\nGradients as a share of SLSQP's, where both solve: "
        f"{statistics.geometric_mean(ours / theirs):.2f} in the "
        f"geometric mean, {ours.sum() / theirs.sum():.2f} in total."
    )
    return all_solved


def time_pyomo(count):
    import pyomo.environ as pyo

    import filterqn.interfaces.pyomo  # noqa: F401

    os.environ["PATH"] = sysconfig.get_path("scripts") + os.pathsep + os.environ["PATH"]
    m = pyo.ConcreteModel()
    m.x, m.fence = pyo.Var([0, 1], bounds=(0, None)), pyo.Param(mutable=True, initialize=8)
    m.area = pyo.Objective(expr=m.x[0] * m.x[1], sense=pyo.maximize)
    m.budget = pyo.Constraint(expr=m.x[0] + 2 * m.x[1] <= m.fence)
    seconds = {}
    for way, name in (("in process", "filterqn"), ("executable", "asl:filterqn")):
        solver, started = pyo.SolverFactory(name), sum(os.times()[:4])
        for k in range(count):
            m.fence, m.x[0], m.x[1] = 8 + k, 1, 1
            pyo.assert_optimal_termination(solver.solve(m))
        seconds[way] = sum(os.times()[:4]) - started
        print(f"{count} solves, {way}: {seconds[way]:.2f} CPU s")
    print(f"In process takes {seconds['in process'] / seconds['executable']:.3f} of the time.")


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", nargs="*", metavar="NAME", help=f"of {', '.join(PROBLEMS)}")
    parser.add_argument("--slsqp-tol", type=float, default=1e-6, help="(default: %(default)g)")
    parser.add_argument("--pyomo", type=int, metavar="N", help="instead, time N solves each way")
    arguments = parser.parse_args(argv)
    if unknown := set(arguments.problems) - set(PROBLEMS):
        parser.error(f"no such problem: {', '.join(sorted(unknown))}")
    with tempfile.TemporaryDirectory() as folder:
        os.environ["OPENMDAO_WORKDIR"] = folder
        if arguments.pyomo:
            return time_pyomo(arguments.pyomo)
        return int(not compare(arguments.problems or PROBLEMS, arguments.slsqp_tol))


if __name__ == "__main__":
    raise SystemExit(main())
