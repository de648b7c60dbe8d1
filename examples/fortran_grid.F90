! The five-point Laplacian from Fortran, with the coordinates passed by hand.
!   mpif90 -ffree-line-length-none fortran_grid.F90 $(pkg-config --cflags --libs r3mg) -o fortran_grid
program fortran_grid
#include <petsc/finclude/petscksp.h>
  use petscksp
  use, intrinsic :: iso_c_binding, only: c_int
  implicit none

  interface
    integer(c_int) function PCR3MGRegister() bind(C, name="PCR3MGRegister")
      import :: c_int
    end function
  end interface

  PetscInt, parameter :: side = 200, rows = side*side, dim = 2
  PetscScalar, parameter :: one = 1, four = 4
  PetscInt :: first, last, row, i, j, iterations
  PetscReal, allocatable :: xy(:)
  PetscReal :: residual, initial
  PetscErrorCode :: ierr
  Mat :: A
  Vec :: b, x, r
  KSP :: ksp
  PC :: pc

  PetscCallA(PetscInitialize(ierr))
  ierr = PCR3MGRegister()
  CHKERRA(ierr)

  PetscCallA(MatCreate(PETSC_COMM_WORLD, A, ierr))
  PetscCallA(MatSetSizes(A, PETSC_DECIDE, PETSC_DECIDE, rows, rows, ierr))
  PetscCallA(MatSetUp(A, ierr))
  PetscCallA(MatGetOwnershipRange(A, first, last, ierr))
  allocate (xy(dim*first:dim*last - 1))
  do row = first, last - 1
    i = mod(row, side)
    j = row/side
    xy(dim*row:dim*row + 1) = [i, j]
    call add(row, four)
    if (i > 0) call add(row - 1, -one)
    if (j > 0) call add(row - side, -one)
    if (i < side - 1) call add(row + 1, -one)
    if (j < side - 1) call add(row + side, -one)
  end do
  PetscCallA(MatAssemblyBegin(A, MAT_FINAL_ASSEMBLY, ierr))
  PetscCallA(MatAssemblyEnd(A, MAT_FINAL_ASSEMBLY, ierr))
  PetscCallA(MatCreateVecs(A, x, b, ierr))
  PetscCallA(VecSet(b, one, ierr))

  PetscCallA(KSPCreate(PETSC_COMM_WORLD, ksp, ierr))
  PetscCallA(KSPSetOperators(ksp, A, A, ierr))
  PetscCallA(KSPSetType(ksp, KSPCG, ierr))
  PetscCallA(KSPSetNormType(ksp, KSP_NORM_UNPRECONDITIONED, ierr))
  PetscCallA(KSPGetPC(ksp, pc, ierr))
  PetscCallA(PCSetType(pc, "r3mg", ierr))
  PetscCallA(KSPSetFromOptions(ksp, ierr))
  PetscCallA(PCSetCoordinates(pc, dim, last - first, xy, ierr))
  PetscCallA(KSPSolve(ksp, b, x, ierr))

  PetscCallA(KSPGetIterationNumber(ksp, iterations, ierr))
  PetscCallA(VecDuplicate(b, r, ierr))
  PetscCallA(MatResidual(A, b, x, r, ierr))
  PetscCallA(VecNorm(r, NORM_2, residual, ierr))
  PetscCallA(VecNorm(b, NORM_2, initial, ierr))
  if (first == 0) print "(i0, a, es8.1)", iterations, " iterations, relative residual", residual/initial

  deallocate (xy)
  PetscCallA(KSPDestroy(ksp, ierr))
  PetscCallA(MatDestroy(A, ierr))
  PetscCallA(VecDestroy(b, ierr))
  PetscCallA(VecDestroy(x, ierr))
  PetscCallA(VecDestroy(r, ierr))
  PetscCallA(PetscFinalize(ierr))

contains

  subroutine add(column, entry)
    PetscInt, intent(in) :: column
    PetscScalar, intent(in) :: entry
    PetscCallA(MatSetValue(A, row, column, entry, INSERT_VALUES, ierr))
  end subroutine

end program
