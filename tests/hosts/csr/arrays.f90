! Arrays that a compiler cannot tell are contiguous must be read in place, and strided ones refused.
program arrays
  use, intrinsic :: iso_c_binding
  use r3mg_csr
  implicit none
  integer, parameter :: rows = 50000
  integer, pointer :: starts(:), columns(:)
  real(c_double), pointer :: values(:), twice(:)
  type(c_ptr) :: solver
  integer :: row

  allocate (starts(rows + 1), columns(rows), values(rows), twice(2*rows))
  starts = [(row, row=1, rows + 1)]
  columns = starts(:rows)
  values = columns
  twice = 1
  if (r3mg_create(solver) /= 0) error stop 'create'
  call solve(r3mg_matrix_of(starts, columns, values))
  call assumed_shape(starts, columns, values)
  if (r3mg_setup(solver, r3mg_matrix_of(starts, columns, twice(::2))) /= r3mg_bad_input) error stop 'stride'
  if (index(r3mg_message(), 'contiguous') == 0) error stop 'message'
  if (r3mg_destroy(solver) /= 0) error stop 'destroy'
  deallocate (starts, columns, values, twice)
  print '(a)', 'all cases passed'

contains

  subroutine assumed_shape(starts, columns, values)
    integer, intent(in), target :: starts(:), columns(:)
    real(c_double), intent(in), target :: values(:)
    call solve(r3mg_matrix_of(starts, columns, values))
  end subroutine

  subroutine solve(matrix)
    type(r3mg_matrix), intent(in) :: matrix
    real(c_double), allocatable :: x(:)
    type(r3mg_report) :: reports(1)
    if (.not. c_associated(matrix%values, c_loc(values(1)))) error stop 'the values were copied'
    if (.not. c_associated(matrix%columns, c_loc(columns(1)))) error stop 'the columns were copied'
    allocate (x(rows), source=0d0)
    if (r3mg_setup(solver, matrix) /= 0) error stop 'setup'
    if (r3mg_solve(solver, 1_c_int64_t, values, x, 1d-8, 0d0, 10, reports) /= 0) error stop 'solve'
    if (maxval(abs(x - 1)) > 1d-12) error stop 'solution'
  end subroutine
end program
