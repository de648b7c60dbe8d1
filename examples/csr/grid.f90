! Poisson's equation on a square grid, from the lower triangle of its matrix, with no PETSc.
program grid
  use, intrinsic :: iso_c_binding
  use r3mg_csr
  implicit none
  integer, parameter :: side = 300
  integer(c_int64_t), parameter :: rows = side**2
  integer, allocatable, target :: starts(:), columns(:)
  real(c_double), allocatable, target :: values(:)
  real(c_double), allocatable :: points(:, :), b(:), x(:)
  type(c_ptr) :: solver
  type(r3mg_report) :: reports(1)
  character(:), allocatable :: view
  integer :: i, j, row, last

  allocate (starts(rows + 1), columns(3*rows), values(3*rows), points(2, rows), b(rows), x(rows))
  last = 0
  do j = 1, side
    do i = 1, side
      row = i + side*(j - 1)
      starts(row) = last + 1
      points(:, row) = [i, j]
      if (j > 1) call add(row - side, -1d0)
      if (i > 1) call add(row - 1, -1d0)
      call add(row, 4d0)
    end do
  end do
  starts(rows + 1) = last + 1
  b = 1
  x = 0

  call check(r3mg_create(solver))
  call check(r3mg_set_option(solver, 'threads', '1'))
  call check(r3mg_set_points(solver, rows, 2, points))
  call check(r3mg_setup(solver, r3mg_matrix_of(starts, columns(:last), values(:last), triangle=.true.)))
  call check(r3mg_solve(solver, 1_c_int64_t, b, x, 1d-8, 0d0, 1000, reports))
  call check(r3mg_view(solver, view))
  print '(a, /, i0, a, es8.1)', view, reports(1)%iterations, ' iterations, relative residual ', reports(1)%residual
  call check(r3mg_destroy(solver))

contains

  subroutine add(column, value)
    integer, intent(in) :: column
    real(c_double), intent(in) :: value
    last = last + 1
    columns(last) = column
    values(last) = value
  end subroutine

  subroutine check(code)
    integer(c_int), intent(in) :: code
    if (code == r3mg_success) return
    print '(2a)', 'r3mg: ', r3mg_message()
    error stop
  end subroutine
end program
