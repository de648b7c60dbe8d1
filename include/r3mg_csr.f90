! The functions of r3mg_csr.h for Fortran, which that header documents. Compile this with your program.
! Each returns 0 or an error code, whose cause and cure r3mg_message() gives.
module r3mg_csr
  use, intrinsic :: iso_c_binding
  implicit none
  private
  public :: r3mg_matrix, r3mg_report, r3mg_matrix_of, r3mg_message, r3mg_set_option, r3mg_view
  public :: r3mg_create, r3mg_destroy, r3mg_set_points, r3mg_set_components, r3mg_set_block_size
  public :: r3mg_set_near_null, r3mg_setup, r3mg_update, r3mg_apply, r3mg_solve
  public :: r3mg_set_null_space, r3mg_solve_operator, r3mg_estimated_errors, r3mg_set_device_arrays
  public :: r3mg_set_schur, r3mg_set_gradient, r3mg_set_interpolation, r3mg_set_complex, r3mg_found_indefinite

  integer(c_int32_t), parameter, public :: r3mg_transposed = 1, r3mg_for_cg = 2
  integer(c_int), parameter, public :: r3mg_success = 0, r3mg_bad_input = 1, r3mg_bad_values = 2, &
                                       r3mg_not_converged = 3, r3mg_out_of_memory = 4, r3mg_internal = 5, &
                                       r3mg_operator_failed = 6

  ! The library refuses a description with these index_bytes, and says why.
  integer(c_int32_t), parameter :: scattered = -1

  type, bind(C) :: r3mg_matrix
    integer(c_int64_t) :: rows, entries
    type(c_ptr) :: starts, columns, values
    integer(c_int32_t) :: index_bytes, base, triangle
  end type

  type, bind(C) :: r3mg_report
    integer(c_int32_t) :: converged, iterations
    real(c_double) :: residual
  end type

  ! The description of CSR arrays that count from 1. They must be pointers or targets, and lie
  ! in one piece. No dummy here is contiguous, since a compiler may pass such a one a copy, and free it.
  interface r3mg_matrix_of
    module procedure matrix_of_32, matrix_of_64
  end interface

  interface
    integer(c_int) function r3mg_create(solver) bind(C, name='r3mg_csr_create')
      import
      type(c_ptr), intent(out) :: solver
    end function
    integer(c_int) function r3mg_destroy(solver) bind(C, name='r3mg_csr_destroy')
      import
      type(c_ptr), value :: solver
    end function
    integer(c_int) function r3mg_set_points(solver, count, dimension, coordinates) bind(C, name='r3mg_csr_set_points')
      import
      type(c_ptr), value :: solver
      integer(c_int64_t), value :: count
      integer(c_int32_t), value :: dimension
      real(c_double), intent(in) :: coordinates(*)
    end function
    integer(c_int) function r3mg_set_components(solver, rows, components) bind(C, name='r3mg_csr_set_components')
      import
      type(c_ptr), value :: solver
      integer(c_int64_t), value :: rows
      integer(c_int32_t), intent(in) :: components(*)
    end function
    integer(c_int) function r3mg_set_block_size(solver, block_size) bind(C, name='r3mg_csr_set_block_size')
      import
      type(c_ptr), value :: solver
      integer(c_int32_t), value :: block_size
    end function
    integer(c_int) function r3mg_set_near_null(solver, rows, count, vectors) bind(C, name='r3mg_csr_set_near_null')
      import
      type(c_ptr), value :: solver
      integer(c_int64_t), value :: rows
      integer(c_int32_t), value :: count
      real(c_double), intent(in) :: vectors(*)
    end function
    integer(c_int) function r3mg_set_null_space(solver, rows, count, vectors) bind(C, name='r3mg_csr_set_null_space')
      import
      type(c_ptr), value :: solver
      integer(c_int64_t), value :: rows
      integer(c_int32_t), value :: count
      real(c_double), intent(in) :: vectors(*)
    end function
    integer(c_int) function r3mg_set_device_arrays(solver, on_device, stream) bind(C, name='r3mg_csr_set_device_arrays')
      import
      type(c_ptr), value :: solver, stream
      integer(c_int32_t), value :: on_device
    end function
    integer(c_int) function r3mg_set_schur(solver, matrix) bind(C, name='r3mg_csr_set_schur')
      import
      type(c_ptr), value :: solver
      type(r3mg_matrix), intent(in) :: matrix
    end function
    integer(c_int) function r3mg_set_gradient(solver, matrix, columns) bind(C, name='r3mg_csr_set_gradient')
      import
      type(c_ptr), value :: solver
      type(r3mg_matrix), intent(in) :: matrix
      integer(c_int64_t), value :: columns
    end function
    integer(c_int) function r3mg_set_interpolation(solver, matrix, columns) bind(C, name='r3mg_csr_set_interpolation')
      import
      type(c_ptr), value :: solver
      type(r3mg_matrix), intent(in) :: matrix
      integer(c_int64_t), value :: columns
    end function
    integer(c_int) function r3mg_set_complex(solver, is_complex) bind(C, name='r3mg_csr_set_complex')
      import
      type(c_ptr), value :: solver
      integer(c_int32_t), value :: is_complex
    end function
    integer(c_int) function r3mg_found_indefinite(loads, flags) bind(C, name='r3mg_csr_found_indefinite')
      import
      integer(c_int64_t), value :: loads
      integer(c_int32_t), intent(out) :: flags(*)
    end function
    integer(c_int) function r3mg_setup(solver, matrix) bind(C, name='r3mg_csr_setup')
      import
      type(c_ptr), value :: solver
      type(r3mg_matrix), intent(in) :: matrix
    end function
    integer(c_int) function r3mg_update(solver, matrix) bind(C, name='r3mg_csr_update')
      import
      type(c_ptr), value :: solver
      type(r3mg_matrix), intent(in) :: matrix
    end function
    integer(c_int) function r3mg_apply(solver, loads, b, x, flags) bind(C, name='r3mg_csr_apply')
      import
      type(c_ptr), value :: solver
      integer(c_int64_t), value :: loads
      real(c_double), intent(in) :: b(*)
      real(c_double), intent(out) :: x(*)
      integer(c_int32_t), value :: flags
    end function
    integer(c_int) function r3mg_solve(solver, loads, b, x, rtol, atol, iterations, reports) bind(C, name='r3mg_csr_solve')
      import
      type(c_ptr), value :: solver
      integer(c_int64_t), value :: loads
      real(c_double), intent(in) :: b(*)
      real(c_double), intent(inout) :: x(*)
      real(c_double), value :: rtol, atol
      integer(c_int32_t), value :: iterations
      type(r3mg_report), intent(out) :: reports(*)
    end function
    integer(c_int) function r3mg_solve_operator(solver, multiply, context, flags, loads, b, x, rtol, atol, &
                                                iterations, reports) bind(C, name='r3mg_csr_solve_operator')
      import
      type(c_ptr), value :: solver, context
      type(c_funptr), value :: multiply
      integer(c_int32_t), value :: flags, iterations
      integer(c_int64_t), value :: loads
      real(c_double), intent(in) :: b(*)
      real(c_double), intent(inout) :: x(*)
      real(c_double), value :: rtol, atol
      type(r3mg_report), intent(out) :: reports(*)
    end function
    integer(c_int) function r3mg_estimated_errors(loads, errors) bind(C, name='r3mg_csr_estimated_errors')
      import
      integer(c_int64_t), value :: loads
      real(c_double), intent(out) :: errors(*)
    end function
    integer(c_int) function c_set_option(solver, name, value) bind(C, name='r3mg_csr_set_option')
      import
      type(c_ptr), value :: solver
      character(kind=c_char), intent(in) :: name(*), value(*)
    end function
    integer(c_int) function c_view(solver, text) bind(C, name='r3mg_csr_view')
      import
      type(c_ptr), value :: solver
      type(c_ptr), intent(out) :: text
    end function
    type(c_ptr) function c_message() bind(C, name='r3mg_csr_message')
      import
    end function
    integer(c_size_t) function strlen(text) bind(C)
      import
      type(c_ptr), value :: text
    end function
  end interface

contains

  type(r3mg_matrix) function matrix_of_32(starts, columns, values, triangle) result(matrix)
    integer(c_int32_t), intent(in), target :: starts(:), columns(:)
    real(c_double), intent(in), target :: values(:)
    logical, intent(in), optional :: triangle
    matrix = described(size(starts, kind=c_int64_t), size(columns, kind=c_int64_t), values, 4, triangle)
    if (size(starts) > 0) matrix%starts = c_loc(starts(1))
    if (size(columns) > 0) matrix%columns = c_loc(columns(1))
    if (.not. (is_contiguous(starts) .and. is_contiguous(columns))) matrix%index_bytes = scattered
  end function

  type(r3mg_matrix) function matrix_of_64(starts, columns, values, triangle) result(matrix)
    integer(c_int64_t), intent(in), target :: starts(:), columns(:)
    real(c_double), intent(in), target :: values(:)
    logical, intent(in), optional :: triangle
    matrix = described(size(starts, kind=c_int64_t), size(columns, kind=c_int64_t), values, 8, triangle)
    if (size(starts) > 0) matrix%starts = c_loc(starts(1))
    if (size(columns) > 0) matrix%columns = c_loc(columns(1))
    if (.not. (is_contiguous(starts) .and. is_contiguous(columns))) matrix%index_bytes = scattered
  end function

  type(r3mg_matrix) function described(start_count, column_count, values, bytes, triangle) result(matrix)
    integer(c_int64_t), intent(in) :: start_count, column_count
    real(c_double), intent(in), target :: values(:)
    integer, intent(in) :: bytes
    logical, intent(in), optional :: triangle
    matrix = r3mg_matrix(start_count - 1, min(column_count, size(values, kind=c_int64_t)), &
                         c_null_ptr, c_null_ptr, c_null_ptr, bytes, 1, 0)
    if (size(values) > 0) matrix%values = c_loc(values(1))
    if (.not. is_contiguous(values)) matrix%index_bytes = scattered
    if (present(triangle)) matrix%triangle = merge(1, 0, triangle)
  end function

  integer(c_int) function r3mg_set_option(solver, name, value)
    type(c_ptr), intent(in) :: solver
    character(*), intent(in) :: name, value
    r3mg_set_option = c_set_option(solver, trim(name)//c_null_char, trim(value)//c_null_char)
  end function

  integer(c_int) function r3mg_view(solver, text)
    type(c_ptr), intent(in) :: solver
    character(:), allocatable, intent(out) :: text
    type(c_ptr) :: pointer
    r3mg_view = c_view(solver, pointer)
    text = ''
    if (r3mg_view == r3mg_success) text = copied(pointer)
  end function

  function r3mg_message() result(text)
    character(:), allocatable :: text
    text = copied(c_message())
  end function

  function copied(pointer) result(text)
    type(c_ptr), intent(in) :: pointer
    character(:), allocatable :: text
    character(kind=c_char), pointer :: letters(:)
    call c_f_pointer(pointer, letters, [strlen(pointer)])
    text = transfer(letters, repeat(' ', size(letters)))
  end function
end module
