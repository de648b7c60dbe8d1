"""The preconditioners that are compared, as PETSc options."""

_BOOMERAMG_TUNING = [
    "coarsen_type HMIS",
    "interp_type ext+i",
    "P_max 4",
    "no_CF",
    "relax_type_down l1-Gauss-Seidel",
    "relax_type_up backward-l1-Gauss-Seidel",
]


def _boomeramg(aggressive: bool, prefix: str = "") -> str:
    options = [*_BOOMERAMG_TUNING, f"agg_nl {int(aggressive)}"]
    tuning = " ".join(f"-{prefix}pc_hypre_boomeramg_{option}" for option in options)
    return f"-{prefix}pc_type hypre {tuning}"


OURS = {
    "r3mg": "-pc_type r3mg",
    "r3mg-double": "-pc_type r3mg -pc_r3mg_precision double",
    "r3mg-no-points": "-pc_type r3mg -no_coordinates",
}

BLACK_BOXES = {
    "gamg": "-pc_type gamg",
    "gamg-tuned": "-pc_type gamg -mg_levels_pc_type sor -mg_levels_ksp_type richardson "
    "-mg_levels_ksp_max_it 1",
    "ml": "-pc_type ml",
    "ml-tuned": "-pc_type ml -pc_ml_Threshold 0.01 -mg_levels_ksp_max_it 1",
    "boomeramg": "-pc_type hypre",
    "boomeramg-tuned": _boomeramg(aggressive=True),
    "icc": "-pc_type bjacobi -sub_pc_type icc",
}

_SOR = "-mg_levels_ksp_type richardson -mg_levels_pc_type sor -mg_levels_ksp_max_it 1"
_CHEBYSHEV = "-mg_levels_ksp_type chebyshev -mg_levels_pc_type jacobi -mg_levels_ksp_max_it 2"

HAND_BUILT = {
    "p-multigrid-sor": f"-p_multigrid {_SOR} {_boomeramg(False, 'mg_coarse_')}",
    "p-multigrid-chebyshev": f"-p_multigrid {_CHEBYSHEV} {_boomeramg(False, 'mg_coarse_')}",
    "low-order": f"-low_order {_boomeramg(aggressive=False)}",
    "low-order-aggressive": f"-low_order {_boomeramg(aggressive=True)}",
}

PEERS = BLACK_BOXES | HAND_BUILT
CONTENDERS = OURS | PEERS

# Rough coefficients and elasticity want other settings than smooth problems do.
FIELD_PEERS = {
    **{name: BLACK_BOXES[name] for name in ("gamg", "gamg-tuned", "boomeramg", "boomeramg-tuned")},
    "gamg-threshold": f"{BLACK_BOXES['gamg-tuned']} -pc_gamg_threshold 0.02",
    "boomeramg-hmis": _boomeramg(aggressive=False),
}
# Constraint rows are not symmetric, and need LU.
DIRECT = [
    "-pc_type cholesky -pc_factor_mat_solver_type cholmod",
    "-pc_type lu -pc_factor_mat_solver_type umfpack",
]
