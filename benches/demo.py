"""One degree-3 problem, solved by r3mg and by PETSc's algebraic multigrids as they come."""

import argparse

from testbed.mesh import box
from testbed.problems import cached, poisson
from testbed.run import describe, solve

from .contenders import CONTENDERS

TITLES = {"r3mg": "r3mg", "gamg": "GAMG", "ml": "ML", "boomeramg": "BoomerAMG"}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--ranks", type=int, default=1)
    ranks = parser.parse_args().ranks
    system = cached("demo", lambda: poisson(box(3, 14), 3))
    rows = describe(system)["rows"]
    print(f"\nPoisson on a cube, degree 3, {rows} unknowns, CG to 1e-8 on {ranks} rank(s)\n")
    print(f"{'':10} iterations  setup (s)  solve (s)  r3mg's speed-up")
    ours = None
    for name, title in TITLES.items():
        try:
            result = solve(system, CONTENDERS[name], ranks)
        except RuntimeError as error:
            if ours is None or "Unable to find requested PC type" not in str(error):
                raise
            print(f"{title:10} not in this PETSc")
            continue
        ours = ours or result.seconds
        verdict = f"{result.seconds / ours:.1f}" if result.converged else "did not converge"
        times = f"{result['setup']:10.2f} {result['solve']:10.2f}"
        print(f"{title:10} {result['iterations']:10} {times} {verdict:>16}", flush=True)


if __name__ == "__main__":
    main()
