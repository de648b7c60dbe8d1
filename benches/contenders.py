"""The preconditioners that are compared, as PETSc options."""

_BOOMERAMG_TUNING = [
    "coarsen_type HMIS",
    "interp_type ext+i",
    "P_max 4",
    "agg_nl 1",
    "no_CF",
    "relax_type_down l1-Gauss-Seidel",
    "relax_type_up backward-l1-Gauss-Seidel",
]

OURS = {
    "r3mg": "-pc_type r3mg",
    "r3mg-avx2": "-pc_type r3mg -pc_r3mg_kernels avx2",
    "r3mg-avx512": "-pc_type r3mg -pc_r3mg_kernels avx512",
}

PEERS = {
    "gamg": "-pc_type gamg",
    "gamg-tuned": "-pc_type gamg -mg_levels_pc_type sor -mg_levels_ksp_type richardson "
    "-mg_levels_ksp_max_it 1",
    "ml": "-pc_type ml",
    "ml-tuned": "-pc_type ml -pc_ml_Threshold 0.01 -mg_levels_ksp_max_it 1",
    "boomeramg": "-pc_type hypre",
    "boomeramg-tuned": "-pc_type hypre "
    + " ".join(f"-pc_hypre_boomeramg_{option}" for option in _BOOMERAMG_TUNING),
    "icc": "-pc_type bjacobi -sub_pc_type icc",
}

CONTENDERS = OURS | PEERS
