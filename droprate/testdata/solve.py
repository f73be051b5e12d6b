"""Solves drop-rate problems with CVXOPT's general convex solver.

Reads a JSON list of {"budget", "flows": [[load, floor, weight, loss, alpha]]}
and writes a list of {"kept", "seconds"}. The utility of a kept share x is
weight * ((1 + (1 - loss) * x) ** (1 - alpha) - 1) / (1 - alpha), or the
logarithm that it tends to at alpha = 1. A problem may add "inner": further
limits, each a budget and then every flow's load.
"""

import json
import math
import sys
import time

from cvxopt import matrix, solvers, sparse, spdiag


def solve(budget, flows, inner):
    n = len(flows)

    def objective(x=None, z=None):
        if x is None:
            return 0, matrix(0.5, (n, 1))
        if min(x) <= -1:
            return None
        value, gradient, curvature = 0, [], []
        for kept, (_, _, weight, loss, alpha) in zip(x, flows):
            gain = 1 - loss
            y = 1 + gain * kept
            if alpha == 1:
                value -= weight * math.log(y)
            else:
                value -= weight * (y ** (1 - alpha) - 1) / (1 - alpha)
            gradient.append(-weight * gain * y ** -alpha)
            curvature.append(weight * gain ** 2 * alpha * y ** (-alpha - 1))
        if z is None:
            return value, matrix(gradient).T
        return value, matrix(gradient).T, spdiag(z[0] * matrix(curvature))

    identity = spdiag([1.0] * n)
    links = [[budget] + [f[0] for f in flows]] + inner
    rows = sparse([identity, -identity] + [matrix(k[1:]).T for k in links])
    limits = matrix([1.0] * n + [-f[1] for f in flows] + [k[0] for k in links])
    start = time.perf_counter()
    result = solvers.cp(objective, rows, limits)
    seconds = time.perf_counter() - start
    if result["status"] != "optimal":
        sys.exit("the solver did not converge")
    return {"kept": list(result["x"]), "seconds": seconds}


solvers.options["show_progress"] = False
problems = json.load(sys.stdin, parse_int=float)
solutions = [
    solve(p["budget"], p["flows"], p.get("inner", [])) for p in problems
]
json.dump(solutions, sys.stdout)
