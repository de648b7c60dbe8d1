#include "shim.h"
#include <fenv.h>
#include <petsc/private/kspimpl.h>
#include <petsc/private/pcimpl.h>
#include <string.h>
#if PetscDefined(HAVE_CUDA) && PETSC_VERSION_LT(3, 20, 0)
  #include <petscdevice_cuda.h>
#endif

#define SUCCESS ((PetscErrorCode)0)

#if PETSC_VERSION_GE(3, 23, 0)
typedef PetscOptionItems OptionItems;
#else
typedef PetscOptionItems *OptionItems;
#endif

/* Uses no macro and no structure, since those are what differs in another PETSc. */
PetscErrorCode r3mg_check_petsc(void)
{
  union {
    PetscBool flag;
    int64_t   room;
  } finalized = {.room = 0};
  int64_t version[4] = {0, 0, 0, 0};
  size_t  index_size = 0;
  char    message[400];

  (void)PetscFinalized(&finalized.flag);
  /* With -dll_append, PETSc loads us part way through PetscInitialize(), when PetscInitialized() still
   * says no. It has its communicator by then, and keeps that after PetscFinalize(). */
  if (PETSC_COMM_WORLD == MPI_COMM_NULL || finalized.room) {
    fprintf(stderr, "r3mg: the PETSc that r3mg was built for is not initialized. Call PetscInitialize() first, or rebuild r3mg with PETSC_DIR set to this program's PETSc.\n");
    return PETSC_ERR_ORDER;
  }
  (void)PetscGetVersionNumber((PetscInt *)&version[0], (PetscInt *)&version[1], (PetscInt *)&version[2], (PetscInt *)&version[3]);
  if (version[0] == PETSC_VERSION_MAJOR && version[1] == PETSC_VERSION_MINOR) {
    /* PETSC_SCALAR is only an alias, so the running library's scalar is found by its name. */
    PetscDataType scalar = PETSC_DATATYPE_UNKNOWN;
    PetscBool     found;
    (void)PetscDataTypeFromString("scalar", &scalar, &found);
    (void)PetscDataTypeGetSize(PETSC_INT, &index_size);
    if (index_size == sizeof(PetscInt) && scalar == PETSC_DOUBLE) return SUCCESS;
  }
  snprintf(message, sizeof message, "r3mg was built for PETSc %d.%d with real double scalars and %d-bit indices, but this program runs a different PETSc (version %d.%d): rebuild r3mg with PETSC_DIR set to this program's PETSc", PETSC_VERSION_MAJOR, PETSC_VERSION_MINOR, (int)(8 * sizeof(PetscInt)), (int)version[0], (int)version[1]);
  return PetscError(PETSC_COMM_SELF, 0, "PCR3MGRegister", "r3mg", PETSC_ERR_SUP_SYS, PETSC_ERROR_INITIAL, "%s", message);
}

/* Every rank raises its own error: on a shared communicator, PETSc's default handler ends all ranks
 * but the first, and the program could not recover. PetscError() pops a frame from a debugging
 * PETSc's stack, so one is pushed first: taking the caller's would abort the program later. */
PetscErrorCode r3mg_raise(const char *function, int code, const char *message)
{
  PetscFunctionBeginUser;
  return PetscError(PETSC_COMM_SELF, 0, function, "r3mg", (PetscErrorCode)code, PETSC_ERROR_INITIAL, "%s", message);
}

PetscErrorCode r3mg_trace(const char *function, int code)
{
  PetscFunctionBeginUser;
  return PetscError(PETSC_COMM_SELF, 0, function, "r3mg", (PetscErrorCode)code, PETSC_ERROR_REPEAT, " ");
}

PetscErrorCode r3mg_find_constructor(const char *type, R3MGMethod *constructor)
{
  return PetscFunctionListFind(PCList, type, constructor);
}

PetscErrorCode r3mg_register_event(const char *name, int *event)
{
  (void)name;
  *event = 0;
  return PetscLogEventRegister(name, PC_CLASSID, event);
}

PetscErrorCode r3mg_event_begin(int event, PC pc)
{
  (void)event, (void)pc;
  return PetscLogEventBegin(event, pc, 0, 0, 0);
}

PetscErrorCode r3mg_event_end(int event, PC pc)
{
  (void)event, (void)pc;
  return PetscLogEventEnd(event, pc, 0, 0, 0);
}

PetscErrorCode r3mg_log_flops(double flops)
{
  (void)flops;
  return PetscLogFlops(flops);
}

PetscErrorCode r3mg_free(void *memory)
{
  return PetscFree(memory);
}

_Static_assert(sizeof(fenv_t) <= sizeof(R3MGEnvironment), "an fenv_t must fit");

/* Cheaper than PetscFPTrapPush(), which allocates and installs a signal handler. */
void r3mg_hold_exceptions(R3MGEnvironment *environment)
{
  feholdexcept((fenv_t *)environment);
}

void r3mg_restore_exceptions(const R3MGEnvironment *environment)
{
  fesetenv((const fenv_t *)environment);
}

PetscErrorCode r3mg_call(R3MGMethod method, PC pc)
{
  return method ? method(pc) : SUCCESS;
}

R3MGMethod r3mg_swap_destructor(PC pc, R3MGMethod destructor)
{
  const R3MGMethod old = pc->ops->destroy;

  pc->ops->destroy = destructor;
  return old;
}

/* PETSc skips the function given to PCSetPreSolve() if the type has a method of its own. */
PetscErrorCode r3mg_user_presolve(PC pc, KSP ksp)
{
#if PETSC_VERSION_LT(3, 24, 0)
  if (pc->presolve) return pc->presolve(pc, ksp);
#endif
  (void)pc, (void)ksp;
  return SUCCESS;
}

PetscErrorCode r3mg_solves_transpose(KSP ksp, int *transposed)
{
  *transposed = ksp->transpose_solve;
  return SUCCESS;
}

int r3mg_is_reused(PC pc)
{
  return pc->reusepreconditioner;
}

void r3mg_set_options_method(PC pc, R3MGSetFromOptions method)
{
  pc->ops->setfromoptions = (PetscErrorCode(*)(PC, OptionItems))method;
}

PetscErrorCode r3mg_set_methods(PC pc, const R3MGMethods *methods, int shell)
{
  PetscFunctionBeginUser;
  if (shell) {
    PetscCall(PCShellSetName(pc, "r3mg"));
    PetscCall(PCShellSetSetUp(pc, methods->setup));
    PetscCall(PCShellSetApply(pc, methods->apply));
    PetscCall(PCShellSetApplyTranspose(pc, methods->applytranspose));
    PetscCall(PCShellSetMatApply(pc, methods->matapply));
    PetscCall(PCShellSetView(pc, methods->view));
    PetscCall(PCShellSetDestroy(pc, methods->destroy));
  } else {
    pc->ops->setup          = methods->setup;
    pc->ops->apply          = methods->apply;
    pc->ops->applytranspose = methods->applytranspose;
    pc->ops->matapply       = methods->matapply;
    pc->ops->view           = methods->view;
    pc->ops->destroy        = methods->destroy;
  }
#if PETSC_VERSION_GE(3, 24, 0)
  pc->ops->matapplytranspose = methods->matapplytranspose;
#endif
  pc->ops->reset         = methods->reset;
  pc->ops->presolve      = methods->presolve;
  pc->ops->postsolve     = methods->postsolve;
  pc->ops->setuponblocks = methods->before_solve;
  r3mg_set_options_method(pc, methods->setfromoptions);
  PetscFunctionReturn(SUCCESS);
}

PetscErrorCode r3mg_compose_function(PC pc, const char *name, R3MGFunction function)
{
  return PetscObjectComposeFunction((PetscObject)pc, name, function);
}

void r3mg_forget_setup(PC pc)
{
  pc->setupcalled = PETSC_FALSE;
}

void r3mg_set_failed(PC pc, int failed)
{
  pc->failedreason = pc->failedreasonrank = failed ? PC_SETUP_ERROR : PC_NOERROR;
}

/* Undoes what KSPSolve() has begun before a pre-solve that is about to fail, so that it can be called again. */
PetscErrorCode r3mg_abandon_presolve(PC pc, Vec b)
{
  PetscInt locks = 0;

  PetscFunctionBegin;
  (void)b; /* Some builds have no locks. */
  /* The KSP passes its wish for errors on only when it sets up. */
  pc->presolvedone--, pc->erroriffailure = PETSC_FALSE;
  PetscCall(VecLockGet(b, &locks));
  if (locks > 0) PetscCall(VecLockReadPop(b));
  PetscFunctionReturn(0);
}

int r3mg_errors_if_failed(PC pc)
{
  return pc->erroriffailure;
}

/* Unlike PCGetOperators(), creates no matrix where there is none. */
Mat r3mg_matrix(PC pc, int preconditioning)
{
  return preconditioning ? pc->pmat : pc->mat;
}

PetscErrorCode r3mg_info(PC pc, const char *message)
{
  (void)pc, (void)message;
  return PetscInfo(pc, "%s\n", message);
}

PetscErrorCode r3mg_options_heading(void *items, const char *heading)
{
  OptionItems PetscOptionsObject = (OptionItems)items;

  PetscFunctionBeginUser;
  PetscOptionsHeadBegin(PetscOptionsObject, heading);
  PetscFunctionReturn(SUCCESS);
}

PetscErrorCode r3mg_option(void *items, const char *name, const char *help, const char *current, char *value, size_t size, int *set)
{
  OptionItems PetscOptionsObject = (OptionItems)items;
  PetscBool   given              = PETSC_FALSE;

  PetscFunctionBeginUser;
  PetscCall(PetscOptionsString(name, help, "PCR3MG", current, value, size, &given));
  *set = given;
  PetscFunctionReturn(SUCCESS);
}

PetscErrorCode r3mg_has_options(PC pc, const char *prefix, int *found)
{
  char *all;

  PetscFunctionBeginUser;
  PetscCall(PetscOptionsGetAll(((PetscObject)pc)->options, &all));
  *found = all && strstr(all, prefix);
  PetscCall(PetscFree(all));
  PetscFunctionReturn(SUCCESS);
}

PetscObjectState r3mg_matrix_state(Mat matrix)
{
  return ((PetscObject)matrix)->state;
}

PetscErrorCode r3mg_allocate_matrices(size_t count, Mat **matrices)
{
  return PetscMalloc1(count, matrices);
}

/* Whether PETSc can copy a matrix to AIJ, other than by multiplying it with every unit vector. */
PetscErrorCode r3mg_converts(Mat matrix, int *converts)
{
  const char *const targets[] = {MATSEQAIJ, MATMPIAIJ, MATAIJ};
  PetscBool         has_rows;

  PetscFunctionBeginUser;
  PetscCall(MatHasOperation(matrix, MATOP_GET_ROW, &has_rows));
  *converts = has_rows;
  for (size_t k = 0; k < PETSC_STATIC_ARRAY_LENGTH(targets); k++) {
    R3MGFunction converter;
    char         name[256];

    PetscCall(PetscSNPrintf(name, sizeof name, "MatConvert_%s_%s_C", ((PetscObject)matrix)->type_name, targets[k]));
    PetscCall(PetscObjectQueryFunction((PetscObject)matrix, name, &converter));
    *converts |= converter != NULL;
  }
  PetscFunctionReturn(SUCCESS);
}

/* Some conversions assemble their source again. That changes no value, but raises its state, and
 * every PC on it would then set itself up again. */
PetscErrorCode r3mg_convert(Mat matrix, Mat *aij)
{
  const PetscObjectState state = r3mg_matrix_state(matrix);

  PetscFunctionBeginUser;
  PetscCall(MatConvert(matrix, MATAIJ, MAT_INITIAL_MATRIX, aij));
  ((PetscObject)matrix)->state = state;
  PetscFunctionReturn(SUCCESS);
}

PetscErrorCode r3mg_is_on_device(Mat matrix, int emulated, int *is_there)
{
  PetscBool has_type, is_bound;

  PetscFunctionBeginUser;
  if (emulated) PetscCall(PetscObjectTypeCompare((PetscObject)matrix, MATSEQAIJ, &has_type));
  else PetscCall(PetscObjectTypeCompareAny((PetscObject)matrix, &has_type, MATSEQAIJCUSPARSE, MATMPIAIJCUSPARSE, ""));
  PetscCall(MatBoundToCPU(matrix, &is_bound));
  *is_there = has_type && (emulated || !is_bound);
  PetscFunctionReturn(SUCCESS);
}

/* A parallel matrix on one rank has all its entries in its diagonal block. */
static PetscErrorCode device_arrays(Mat whole, int emulated, R3MGArrays *arrays, int gets)
{
  Mat       matrix;
  MatInfo   info;
  PetscInt  rows;
  PetscBool done;

  PetscFunctionBeginUser;
  PetscCall(MatGetDiagonalBlock(whole, &matrix));
  PetscCall(MatGetSize(matrix, &rows, NULL));
  PetscCall(MatGetInfo(matrix, MAT_LOCAL, &info));
  arrays->rows = (size_t)rows, arrays->entries = (size_t)info.nz_used;
  if (emulated) {
    const PetscInt *starts = arrays->starts, *columns = arrays->columns;

    PetscCall((gets ? MatGetRowIJ : MatRestoreRowIJ)(matrix, 0, PETSC_FALSE, PETSC_FALSE, &rows, &starts, &columns, &done));
    PetscCall((gets ? MatSeqAIJGetArrayRead : MatSeqAIJRestoreArrayRead)(matrix, &arrays->values));
    arrays->starts = starts, arrays->columns = columns, arrays->index_bytes = sizeof *starts;
  } else {
#if PetscDefined(HAVE_CUDA)
  #if PETSC_VERSION_GE(3, 26, 0)
    const PetscInt *starts = arrays->starts, *columns = arrays->columns;
  #else
    const int *starts = arrays->starts, *columns = arrays->columns;
  #endif

    /* Compressed starts would leave out the empty rows. */
    PetscCall((gets ? MatSeqAIJCUSPARSEGetIJ : MatSeqAIJCUSPARSERestoreIJ)(matrix, PETSC_FALSE, &starts, &columns));
    PetscCall((gets ? MatSeqAIJCUSPARSEGetArrayRead : MatSeqAIJCUSPARSERestoreArrayRead)(matrix, &arrays->values));
    arrays->starts = starts, arrays->columns = columns, arrays->index_bytes = sizeof *starts;
#endif
  }
  PetscFunctionReturn(SUCCESS);
}

PetscErrorCode r3mg_get_device_arrays(Mat matrix, int emulated, R3MGArrays *arrays)
{
  return device_arrays(matrix, emulated, arrays, 1);
}

PetscErrorCode r3mg_restore_device_arrays(Mat matrix, int emulated, R3MGArrays *arrays)
{
  return device_arrays(matrix, emulated, arrays, 0);
}

PetscErrorCode r3mg_has_device_array(Vec vector, int emulated, int *has)
{
  PetscBool has_type, is_bound;

  PetscFunctionBeginUser;
  PetscCall(PetscObjectTypeCompareAny((PetscObject)vector, &has_type, emulated ? VECSEQ : VECSEQCUDA, emulated ? VECMPI : VECMPICUDA, ""));
  PetscCall(VecBoundToCPU(vector, &is_bound));
  *has = has_type && (emulated || !is_bound);
  PetscFunctionReturn(SUCCESS);
}

PetscErrorCode r3mg_device_stream(void **stream)
{
  PetscFunctionBeginUser;
  *stream = NULL;
#if PetscDefined(HAVE_CUDA) && PETSC_VERSION_GE(3, 20, 0)
  PetscDeviceContext context;
  void              *handle;

  PetscCall(PetscDeviceContextGetCurrentContext(&context));
  PetscCall(PetscDeviceContextGetStreamHandle(context, &handle));
  if (handle) *stream = *(void **)handle;
#elif PetscDefined(HAVE_CUDA)
  *stream = PetscDefaultCudaStream;
#endif
  PetscFunctionReturn(SUCCESS);
}

PetscErrorCode r3mg_shares_ranks(PC pc, DM dm, int *shares)
{
  PetscMPIInt likeness;

  PetscFunctionBeginUser;
  PetscCallMPI(MPI_Comm_compare(PetscObjectComm((PetscObject)pc), PetscObjectComm((PetscObject)dm), &likeness));
  *shares = likeness == MPI_IDENT || likeness == MPI_CONGRUENT;
  PetscFunctionReturn(SUCCESS);
}

PetscErrorCode r3mg_is_periodic(DM dm, int *periodic)
{
  const PetscReal *lengths;
  Vec              by_cell;

  PetscFunctionBeginUser;
  PetscCall(DMGetPeriodicity(dm, NULL, NULL, &lengths));
  PetscCall(DMGetCellCoordinatesLocal(dm, &by_cell));
  *periodic = lengths || by_cell;
  PetscFunctionReturn(SUCCESS);
}

/* The rows of the split of `outer` that `inner` solves, or NULL. */
PetscErrorCode r3mg_rows_of_split(PC outer, PC inner, IS *rows)
{
  KSP     *solvers;
  PetscInt count;

  PetscFunctionBeginUser;
  *rows = NULL;
  if (!outer->setupcalled) PetscFunctionReturn(SUCCESS);
  PetscCall(PCFieldSplitGetSubKSP(outer, &count, &solvers));
  for (PetscInt k = 0; k < count; k++) {
    PC pc;

    PetscCall(KSPGetPC(solvers[k], &pc));
    if (pc == inner) PetscCall(PCFieldSplitGetISByIndex(outer, k, rows));
  }
  PetscCall(PetscFree(solvers));
  PetscFunctionReturn(SUCCESS);
}

PetscErrorCode r3mg_choose_direct_solver(PC pc, int symmetric)
{
  PetscFunctionBeginUser;
#if defined(PETSC_HAVE_MUMPS)
  PetscCall(PCSetType(pc, symmetric ? PCCHOLESKY : PCLU));
  PetscCall(PCFactorSetMatSolverType(pc, MATSOLVERMUMPS));
#else
  PetscMPIInt size;

  /* PETSc's own factorisations are sequential. */
  PetscCallMPI(MPI_Comm_size(PetscObjectComm((PetscObject)pc), &size));
  PetscCall(PCSetType(pc, size > 1 ? PCREDUNDANT : symmetric ? PCCHOLESKY : PCLU));
  PetscCall(PCFactorSetMatOrderingType(pc, MATORDERINGND));
#endif
  PetscFunctionReturn(SUCCESS);
}

/* A problem with no Dirichlet condition has a singular coarsest level. */
PetscErrorCode r3mg_tune_factorisation(PC pc, double null_pivot)
{
  PetscBool     redundant, factors, mumps;
  MatSolverType package;

  PetscFunctionBeginUser;
  PetscCall(PetscObjectTypeCompare((PetscObject)pc, PCREDUNDANT, &redundant));
  if (redundant) {
    KSP inner;

    PetscCall(PCRedundantGetKSP(pc, &inner));
    PetscCall(KSPGetPC(inner, &pc));
  }
  PetscCall(PetscObjectTypeCompareAny((PetscObject)pc, &factors, PCLU, PCCHOLESKY, ""));
  if (!factors) PetscFunctionReturn(SUCCESS);
  PetscCall(PCFactorGetMatSolverType(pc, &package));
  PetscCall(PetscStrcmp(package, MATSOLVERMUMPS, &mumps));
  if (!mumps || redundant) {
    MatFactorShiftType shift;
    PetscReal          zero_pivot;

    /* What the program has set through PCR3MGGetCoarseKSP() stays. */
    PetscCall(PCFactorGetShiftType(pc, &shift));
    PetscCall(PCFactorGetZeroPivot(pc, &zero_pivot));
    if (shift == MAT_SHIFT_NONE) {
      PetscCall(PCFactorSetShiftType(pc, MAT_SHIFT_INBLOCKS));
      PetscCall(PCFactorSetShiftAmount(pc, 1.0));
    }
    if (zero_pivot == 100 * PETSC_MACHINE_EPSILON) PetscCall(PCFactorSetZeroPivot(pc, null_pivot));
    PetscFunctionReturn(SUCCESS);
  }
#if defined(PETSC_HAVE_MUMPS)
  Mat factor;

  PetscCall(PCFactorSetUpMatSolverType(pc));
  PetscCall(PCFactorGetMatrix(pc, &factor));
  PetscCall(MatMumpsSetIcntl(factor, 13, 1)); /* ScaLAPACK would miss null pivots at the root */
  PetscCall(MatMumpsSetIcntl(factor, 14, 300)); /* on many ranks its estimate of work space falls short */
  PetscCall(MatMumpsSetIcntl(factor, 24, 1));
  PetscCall(MatMumpsSetCntl(factor, 3, null_pivot));
#endif
  PetscFunctionReturn(SUCCESS);
}

PetscErrorCode r3mg_ranks(MPI_Comm comm, int *rank, int *size)
{
  PetscFunctionBeginUser;
  PetscCallMPI(MPI_Comm_rank(comm, rank));
  PetscCallMPI(MPI_Comm_size(comm, size));
  PetscFunctionReturn(SUCCESS);
}

PetscErrorCode r3mg_reduce(MPI_Comm comm, double *values, int count, int maximum)
{
  PetscFunctionBeginUser;
  PetscCallMPI(MPI_Allreduce(MPI_IN_PLACE, values, count, MPI_DOUBLE, maximum ? MPI_MAX : MPI_SUM, comm));
  PetscFunctionReturn(SUCCESS);
}

PetscErrorCode r3mg_count_before(MPI_Comm comm, int64_t count, int64_t *before)
{
  PetscFunctionBeginUser;
  PetscCallMPI(MPI_Scan(&count, before, 1, MPIU_INT64, MPI_SUM, comm));
  *before -= count;
  PetscFunctionReturn(SUCCESS);
}

PetscErrorCode r3mg_announce(MPI_Comm comm, int count, const int *ranks, const int *words, int *senders, int **sender_ranks, int **sender_words)
{
  return PetscCommBuildTwoSided(comm, 1, MPI_INT, count, ranks, words, senders, sender_ranks, sender_words);
}

/* Words are integers or reals of eight bytes, which ranks of one architecture need not tell apart. */
PetscErrorCode r3mg_start_message(MPI_Comm comm, int tag, int rank, void *words, int count, int sending, MPI_Request *request)
{
  PetscFunctionBeginUser;
  if (sending) PetscCallMPI(MPI_Isend(words, count, MPIU_INT64, rank, tag, comm, request));
  else PetscCallMPI(MPI_Irecv(words, count, MPIU_INT64, rank, tag, comm, request));
  PetscFunctionReturn(SUCCESS);
}

PetscErrorCode r3mg_wait(int count, MPI_Request *requests)
{
  PetscFunctionBeginUser;
  PetscCallMPI(MPI_Waitall(count, requests, MPI_STATUSES_IGNORE));
  PetscFunctionReturn(SUCCESS);
}
