/* What Rust cannot reach through bindings: PETSc's macros, MPI's handles, and the private parts of
 * a PC. Whatever differs between PETSc's versions is kept behind this interface. */
#include <petscdmda.h>
#include <petscdmplex.h>
#include <petscksp.h>
#include <petscsf.h>

enum {
  R3MG_ERR_INPUT     = PETSC_ERR_ARG_WRONG,
  R3MG_ERR_RANGE     = PETSC_ERR_ARG_OUTOFRANGE,
  R3MG_ERR_NUMERICAL = PETSC_ERR_NOT_CONVERGED,
  R3MG_ERR_INTERNAL  = PETSC_ERR_LIB
};

typedef void (*R3MGFunction)(void);
typedef PetscErrorCode (*R3MGMethod)(PC);
typedef PetscErrorCode (*R3MGSetFromOptions)(PC, void *);

typedef struct {
  R3MGMethod         setup, before_solve, reset, destroy;
  R3MGSetFromOptions setfromoptions;
  PetscErrorCode (*presolve)(PC, KSP, Vec, Vec);
  PetscErrorCode (*apply)(PC, Vec, Vec);
  PetscErrorCode (*applytranspose)(PC, Vec, Vec);
  PetscErrorCode (*view)(PC, PetscViewer);
} R3MGMethods;

/* The library */
PetscErrorCode r3mg_check_petsc(void);
PetscErrorCode r3mg_raise(const char *function, int code, const char *message);
PetscErrorCode r3mg_trace(const char *function, int code);
PetscErrorCode r3mg_find_constructor(const char *type, R3MGMethod *constructor);
PetscErrorCode r3mg_register_event(const char *name, int *event);
PetscErrorCode r3mg_event_begin(int event, PC pc);
PetscErrorCode r3mg_event_end(int event, PC pc);
PetscErrorCode r3mg_log_flops(double flops);

/* The PC */
PetscErrorCode r3mg_set_methods(PC pc, const R3MGMethods *methods, int shell);
void           r3mg_set_options_method(PC pc, R3MGSetFromOptions method);
PetscErrorCode r3mg_compose_function(PC pc, const char *name, R3MGFunction function);
void           r3mg_forget_setup(PC pc);
void           r3mg_set_failed(PC pc, int failed);
int            r3mg_errors_if_failed(PC pc);
Mat            r3mg_matrix(PC pc, int preconditioning);
PetscErrorCode r3mg_info(PC pc, const char *message);
PetscErrorCode r3mg_options_heading(void *items, const char *heading);
PetscErrorCode r3mg_option(void *items, const char *name, const char *help, const char *current, char *value, size_t size, int *set);
PetscErrorCode r3mg_has_options(PC pc, const char *prefix, int *found);

/* The coarsest level */
PetscErrorCode r3mg_choose_direct_solver(PC pc, int symmetric);
PetscErrorCode r3mg_tune_factorisation(PC pc, double null_pivot);

/* Ranks */
PetscErrorCode r3mg_ranks(MPI_Comm comm, int *rank, int *size);
PetscErrorCode r3mg_reduce(MPI_Comm comm, double *values, int count, int maximum);
PetscErrorCode r3mg_count_before(MPI_Comm comm, int64_t count, int64_t *before);
/* Each message is received into the buffer that `allocate` returns for it. */
typedef uint64_t *(*R3MGAllocate)(void *context, int rank, int words);
PetscErrorCode r3mg_exchange(MPI_Comm comm, int count, const int *ranks, const int *words, const uint64_t *const *messages, R3MGAllocate allocate, void *context);
PetscErrorCode r3mg_forest_begin(PetscSF sf, double *roots, double *leaves, int reverse);
PetscErrorCode r3mg_forest_end(PetscSF sf, double *roots, double *leaves, int reverse);
