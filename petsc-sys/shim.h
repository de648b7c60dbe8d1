/* What Rust cannot reach through bindings: PETSc's macros, MPI's handles, and the private parts of
 * a PC. Whatever differs between PETSc's versions is kept behind this interface. */
#include <petscdmda.h>
#include <petscdmplex.h>
#include <petscksp.h>

enum {
  R3MG_ERR_INPUT     = PETSC_ERR_ARG_WRONG,
  R3MG_ERR_RANGE     = PETSC_ERR_ARG_OUTOFRANGE,
  R3MG_ERR_NUMERICAL = PETSC_ERR_NOT_CONVERGED,
  R3MG_ERR_MEMORY    = PETSC_ERR_MEM,
  R3MG_ERR_INTERNAL  = PETSC_ERR_LIB
};

typedef void (*R3MGFunction)(void);
typedef PetscErrorCode (*R3MGMethod)(PC);
typedef PetscErrorCode (*R3MGSetFromOptions)(PC, void *);

typedef struct {
  R3MGMethod         setup, before_solve, reset, destroy;
  R3MGSetFromOptions setfromoptions;
  PetscErrorCode (*presolve)(PC, KSP, Vec, Vec);
  PetscErrorCode (*postsolve)(PC, KSP, Vec, Vec);
  PetscErrorCode (*apply)(PC, Vec, Vec);
  PetscErrorCode (*applytranspose)(PC, Vec, Vec);
  PetscErrorCode (*matapply)(PC, Mat, Mat);
  PetscErrorCode (*matapplytranspose)(PC, Mat, Mat);
  PetscErrorCode (*view)(PC, PetscViewer);
} R3MGMethods;

/* Holds an fenv_t. */
typedef struct {
  uint64_t room[16];
} R3MGEnvironment;

/* A sequential matrix's compressed rows, where they lie. */
typedef struct {
  const void   *starts, *columns;
  const double *values;
  size_t        rows, entries, index_bytes;
} R3MGArrays;

/* The library */
PetscErrorCode r3mg_check_petsc(void);
PetscErrorCode r3mg_raise(const char *function, int code, const char *message);
PetscErrorCode r3mg_trace(const char *function, int code);
PetscErrorCode r3mg_find_constructor(const char *type, R3MGMethod *constructor);
PetscErrorCode r3mg_register_event(const char *name, int *event);
PetscErrorCode r3mg_event_begin(int event, PC pc);
PetscErrorCode r3mg_event_end(int event, PC pc);
PetscErrorCode r3mg_log_flops(double flops);
PetscErrorCode r3mg_free(void *memory);
void           r3mg_hold_exceptions(R3MGEnvironment *environment);
void           r3mg_restore_exceptions(const R3MGEnvironment *environment);

/* The PC */
PetscErrorCode r3mg_call(R3MGMethod method, PC pc);
R3MGMethod     r3mg_swap_destructor(PC pc, R3MGMethod destructor);
PetscErrorCode r3mg_user_presolve(PC pc, KSP ksp);
PetscErrorCode r3mg_solves_transpose(KSP ksp, int *transposed);
int            r3mg_is_reused(PC pc);
PetscErrorCode r3mg_set_methods(PC pc, const R3MGMethods *methods, int shell);
void           r3mg_set_options_method(PC pc, R3MGSetFromOptions method);
PetscErrorCode r3mg_compose_function(PC pc, const char *name, R3MGFunction function);
void           r3mg_forget_setup(PC pc);
void           r3mg_set_failed(PC pc, int failed);
int            r3mg_errors_if_failed(PC pc);
PetscErrorCode r3mg_abandon_presolve(PC pc, Vec b);
Mat            r3mg_matrix(PC pc, int preconditioning);
PetscErrorCode r3mg_info(PC pc, const char *message);
PetscErrorCode r3mg_options_heading(void *items, const char *heading);
PetscErrorCode r3mg_option(void *items, const char *name, const char *help, const char *current, char *value, size_t size, int *set);
PetscErrorCode r3mg_has_options(PC pc, const char *prefix, int *found);

/* Matrices and meshes */
PetscObjectState r3mg_matrix_state(Mat matrix);
PetscErrorCode   r3mg_allocate_matrices(size_t count, Mat **matrices);
PetscErrorCode   r3mg_converts(Mat matrix, int *converts);
PetscErrorCode   r3mg_convert(Mat matrix, Mat *aij);
PetscErrorCode   r3mg_shares_ranks(PC pc, DM dm, int *shares);
PetscErrorCode   r3mg_is_periodic(DM dm, int *periodic);
PetscErrorCode   r3mg_rows_of_split(PC outer, PC inner, IS *rows);

/* Device memory. Where it is `emulated`, the host's stands for it */
PetscErrorCode r3mg_is_on_device(Mat matrix, int emulated, int *is_there);
PetscErrorCode r3mg_get_device_arrays(Mat matrix, int emulated, R3MGArrays *arrays);
PetscErrorCode r3mg_restore_device_arrays(Mat matrix, int emulated, R3MGArrays *arrays);
PetscErrorCode r3mg_has_device_array(Vec vector, int emulated, int *has);
PetscErrorCode r3mg_device_stream(void **stream);

/* The coarsest level */
PetscErrorCode r3mg_choose_direct_solver(PC pc, int symmetric);
PetscErrorCode r3mg_tune_factorisation(PC pc, double null_pivot);

/* Ranks */
PetscErrorCode r3mg_ranks(MPI_Comm comm, int *rank, int *size);
PetscErrorCode r3mg_reduce(MPI_Comm comm, double *values, int count, int maximum);
PetscErrorCode r3mg_count_before(MPI_Comm comm, int64_t count, int64_t *before);
/* The two arrays that this returns are for r3mg_free(). */
PetscErrorCode r3mg_announce(MPI_Comm comm, int count, const int *ranks, const int *words, int *senders, int **sender_ranks, int **sender_words);
PetscErrorCode r3mg_start_message(MPI_Comm comm, int tag, int rank, void *words, int count, int sending, MPI_Request *request);
PetscErrorCode r3mg_wait(int count, MPI_Request *requests);
