"""Solve some of COCO's BBOB functions, which are C code, through jaxga.host. Needs coco-experiment."""

import cocoex

import jaxga

# The sphere, a rotated Rosenbrock, a rotated ellipsoid, a sharp ridge and Gallagher's 101 peaks.
suite = cocoex.Suite("bbob", "", "dimensions:3 instance_indices:1 function_indices:1,9,10,13,21")
# Among many peaks, a few restarts can agree on a lesser one, so accept less risk than the default.
careful = jaxga.algorithms.Auto(risk=0.01)
solved = {}
for problem in suite:
    bounds = jaxga.Real(problem.lower_bounds, problem.upper_bounds)
    result = jaxga.minimize(jaxga.host(problem), bounds, algorithm=careful)
    solved[problem.id] = bool(problem.final_target_hit)  # COCO's own verdict: within 1e-8 of the optimum
    print(f"{problem.id}: solved {solved[problem.id]}, {problem.evaluations} evaluations ({result.reason})")
