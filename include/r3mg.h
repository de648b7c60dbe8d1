/* r3mg: R-tree agglomeration multigrid for high-order finite elements, as a PETSc preconditioner.
 *
 *   PetscCall(PCR3MGRegister());
 *   PetscCall(PCSetType(pc, PCR3MG));
 *   PetscCall(PCSetCoordinates(pc, dim, npoints, xyz));   optional, and after the type is set
 *
 * Give one point per local row or per block of rows, as x0, y0, x1, y1, ... r3mg copies every
 * array. Faults in coordinates, cells and components are reported at setup, on all ranks.
 * As is usual in PETSc, a setter does nothing to a PC of another type. */
#ifndef R3MG_H
#define R3MG_H

#include <petscksp.h>

#define PCR3MG "r3mg"

#ifdef __cplusplus
extern "C" {
#endif

/* Makes PCR3MG and -pc_shell_type r3mg known. Call it after each PetscInitialize(); further calls
 * do no harm. Fails if the running PETSc is not the one that r3mg was built for. */
PetscErrorCode PCR3MGRegister(void);

/* The same, under the name that -dll_append looks for. */
PetscErrorCode PetscDLLibraryRegister_r3mg(void);

/* Makes pc a PCSHELL that runs r3mg. Everything below then applies to it. */
PetscErrorCode PCShellSetR3MG(PC pc);

/* Gives this rank's cells, for cell agglomeration. Collective.
 *   ncells   the number of cells; 0 on all ranks forgets earlier ones
 *   offsets  ncells + 1 ascending offsets: cell c holds rows[offsets[c] .. offsets[c+1])
 *   rows     global block-row numbers; negative ones are ignored
 * Also composed on the PC as "PCR3MGSetCells_C". */
PetscErrorCode PCR3MGSetCells(PC pc, PetscInt ncells, const PetscInt offsets[], const PetscInt rows[]);

/* Tells the components of a vector problem apart, in any order of the rows. Collective.
 *   nrows      the number of local rows; 0 forgets earlier components
 *   component  for each row, a number from 0 to 31
 * Also composed on the PC as "PCR3MGSetComponents_C". */
PetscErrorCode PCR3MGSetComponents(PC pc, PetscInt nrows, const PetscInt component[]);

/* For edge elements: the discrete gradient, from the nodal elements of the same degree; NULL forgets it.
 * PCSetCoordinates() then gives the points of this rank's nodes, which are the gradient's local columns. Collective.
 * PCHYPRESetDiscreteGradient(), PCHYPRESetInterpolations() and PCHYPRESetEdgeConstantVectors() reach r3mg too. */
PetscErrorCode PCR3MGSetDiscreteGradient(PC pc, Mat gradient);

/* Above the lowest degree: the interpolation from nodal vector fields to the edge elements. Collective.
 *   count     the number of axes, with a matrix for each; or 1, with columns that go x0, y0, z0, x1, ...; 0 forgets it */
PetscErrorCode PCR3MGSetInterpolation(PC pc, PetscInt count, const Mat interpolation[]);

/* Gets the number of levels, counting the finest; 0 before setup. */
PetscErrorCode PCR3MGGetLevels(PC pc, PetscInt *levels);

/* These two set pc up if need be, and create a matrix that the caller destroys. Collective.
 * Levels count as in PCMG, 0 being the coarsest, and the finest has the caller's numbering.
 *   P  the prolongation from level - 1 to level, for level >= 1
 *   A  the matrix of level, formed from the PC's preconditioning matrix as it is now
 * PCGetInterpolations() and PCGetCoarseOperators() give all of them, as PCHMG wants. */
PetscErrorCode PCR3MGCreateInterpolation(PC pc, PetscInt level, Mat *P);
PetscErrorCode PCR3MGCreateOperator(PC pc, PetscInt level, Mat *A);

/* Gets the KSP of the coarsest level, whose options start with -r3mg_coarse_, and makes r3mg use
 * it however small that level is. The PC owns it. Collective. */
PetscErrorCode PCR3MGGetCoarseKSP(PC pc, KSP *ksp);

typedef enum { PC_R3MG_PRESET_FAST, PC_R3MG_PRESET_REFERENCE } PCR3MGPreset;
typedef enum { PC_R3MG_AGGLOMERATION_POINT, PC_R3MG_AGGLOMERATION_CELL, PC_R3MG_AGGLOMERATION_GRAPH } PCR3MGAgglomeration;
typedef enum { PC_R3MG_COORDINATE_SOURCE_AUTO, PC_R3MG_COORDINATE_SOURCE_REQUIRED, PC_R3MG_COORDINATE_SOURCE_MATRIX } PCR3MGCoordinateSource;
typedef enum { PC_R3MG_TREE_BISECTION, PC_R3MG_TREE_PACKED, PC_R3MG_TREE_RSTAR } PCR3MGTree;
typedef enum { PC_R3MG_SPACE_TOTAL, PC_R3MG_SPACE_TENSOR } PCR3MGSpace;
typedef enum { PC_R3MG_CYCLE_V, PC_R3MG_CYCLE_W } PCR3MGCycleType;
typedef enum { PC_R3MG_SMOOTHER_GAUSS_SEIDEL, PC_R3MG_SMOOTHER_CHEBYSHEV } PCR3MGSmoother;
typedef enum { PC_R3MG_PRECISION_MIXED, PC_R3MG_PRECISION_DOUBLE } PCR3MGPrecision;
typedef enum { PC_R3MG_KERNELS_PORTABLE, PC_R3MG_KERNELS_AVX2, PC_R3MG_KERNELS_AVX512 } PCR3MGKernels;
typedef enum { PC_R3MG_DEVICE_AUTO, PC_R3MG_DEVICE_CPU, PC_R3MG_DEVICE_CUDA, PC_R3MG_DEVICE_EMULATED } PCR3MGDevice;
typedef enum { PC_R3MG_POLICY_AUTO, PC_R3MG_POLICY_NEVER, PC_R3MG_POLICY_ALWAYS } PCR3MGPolicy;

/* One setter for each -pc_r3mg_ option; docs/options.md has their ranges and defaults. All are
 * logically collective, override the preset in any order, and take effect at the next solve. */

/* Defaults for the other options. */
PetscErrorCode PCR3MGSetPreset(PC pc, PCR3MGPreset preset);
/* How the unknowns are grouped. Cells need PCR3MGSetCells() or a DMPlex. */
PetscErrorCode PCR3MGSetAgglomeration(PC pc, PCR3MGAgglomeration agglomeration);
/* Whether coordinates may be, or must be, made up from the matrix. */
PetscErrorCode PCR3MGSetCoordinateSource(PC pc, PCR3MGCoordinateSource source);
/* How the tree is built. */
PetscErrorCode PCR3MGSetTree(PC pc, PCR3MGTree tree);
/* The order (m, 2m) of the packed and rstar trees. */
PetscErrorCode PCR3MGSetMinEntries(PC pc, PetscInt m);
/* Whether the first coarse level starts above the leaves of the packed and rstar trees. */
PetscErrorCode PCR3MGSetSkipLeaves(PC pc, PetscBool skip);
/* The number of points in a leaf of the bisection tree, or in a graph agglomerate. */
PetscErrorCode PCR3MGSetAgglomerateSize(PC pc, PetscInt points);
/* The degree and the family of the polynomials on each box. */
PetscErrorCode PCR3MGSetDegree(PC pc, PetscInt degree);
PetscErrorCode PCR3MGSetSpace(PC pc, PCR3MGSpace space);
/* The most levels, counting the finest. */
PetscErrorCode PCR3MGSetLevels(PC pc, PetscInt levels);
/* The number of rows at which coarsening stops. */
PetscErrorCode PCR3MGSetCoarseEqLimit(PC pc, PetscInt rows);
/* The shape of the cycle. */
PetscErrorCode PCR3MGSetCycleType(PC pc, PCR3MGCycleType type);
/* The smoother, and its steps before and after each correction. */
PetscErrorCode PCR3MGSetSmoother(PC pc, PCR3MGSmoother smoother);
PetscErrorCode PCR3MGSetSmootherSteps(PC pc, PetscInt steps);
/* The most rows in a Gauss-Seidel block of the finest level. */
PetscErrorCode PCR3MGSetSmootherBlockSize(PC pc, PetscInt rows);
/* The coupling, at unit diagonal, above which such a block takes in a row; 1 for no overlap. */
PetscErrorCode PCR3MGSetSmootherOverlap(PC pc, PetscReal threshold);
/* The degree of each Chebyshev step. */
PetscErrorCode PCR3MGSetChebyshevDegree(PC pc, PetscInt degree);
/* The precision in which the smoothers store their matrices. */
PetscErrorCode PCR3MGSetPrecision(PC pc, PCR3MGPrecision precision);
/* Boxes are split where |a_ij| <= threshold * max(a_ii, a_jj); 0 keeps them whole. */
PetscErrorCode PCR3MGSetThreshold(PC pc, PetscReal threshold);
/* Whether tree and prolongations are kept when only the matrix's values change. */
PetscErrorCode PCR3MGSetReuseInterpolation(PC pc, PetscBool reuse);
/* The widest instruction set that the kernels may use. */
PetscErrorCode PCR3MGSetKernels(PC pc, PCR3MGKernels kernels);
/* Whether the matrix, or an early level, is factorised in place of coarsening it. */
PetscErrorCode PCR3MGSetDirect(PC pc, PCR3MGPolicy direct);
/* The most megabytes that such a factor may take, on all ranks together. */
PetscErrorCode PCR3MGSetFactorMemory(PC pc, PetscInt megabytes);
/* Whether the coarse spaces are learned from the matrix. */
PetscErrorCode PCR3MGSetLearn(PC pc, PCR3MGPolicy learn);
/* The number of solves over which a setup's cost is spread. */
PetscErrorCode PCR3MGSetExpectedSolves(PC pc, PetscInt solves);
/* Whether setup starts from a guess at the kind of problem, or from measurement alone. */
PetscErrorCode PCR3MGSetGuess(PC pc, PetscBool guess);
/* The most threads of a PC that is on one rank. They call neither PETSc nor MPI. */
PetscErrorCode PCR3MGSetThreads(PC pc, PetscInt threads);
/* Where the setup and the cycle run. By default that is where the matrix lies. */
PetscErrorCode PCR3MGSetDevice(PC pc, PCR3MGDevice device);
/* The earlier solutions that r3mg's own solver keeps. A KSP has KSPGuess for that, and ignores this. */
PetscErrorCode PCR3MGSetRecycle(PC pc, PetscInt solutions);
/* The .vtu file to which each setup writes points and boxes; NULL for none. */
PetscErrorCode PCR3MGSetViewAgglomerates(PC pc, const char filename[]);

#ifdef __cplusplus
}
#endif

#endif
