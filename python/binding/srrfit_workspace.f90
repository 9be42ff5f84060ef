!> What Python's handle points to: everything that one operation needs between calls.
module srrfit_workspace
   use, intrinsic :: iso_c_binding, only: c_f_pointer, c_loc, c_null_ptr
   use srrfit_base, only: dp, i8
   use srrfit_constraints, only: constraints
   use srrfit_drivers, only: evaluator
   use srrfit_factor, only: triangular_factor
   use srrfit_formula_source, only: formula_source, x_errors
   use srrfit_matrix, only: matrix_source
   use srrfit_minimiser, only: minimiser
   use srrfit_part, only: part
   use srrfit_rounding, only: rounding_task
   use srrfit_search, only: search_task
   use srrfit_shifts, only: shifter
   use srrfit_slopes, only: slope_finder
   use srrfit_source, only: member_map
   use srrfit_sparse, only: sparse_rows
   use srrfit_sparse_source, only: sparse_source
   implicit none
   private
   public :: workspace, workspace_at, handle_of, point_at, set_limits, parts_of

   type :: workspace
      type(part) :: data  !< whose source is one of the next three
      type(sparse_source) :: design
      type(matrix_source) :: matrix
      type(formula_source) :: formula
      logical :: has_formula = .false.
      type(formula_source), allocatable :: sets(:)  !< or else these, each for a part of the data
      type(part), allocatable :: parts(:)
      type(member_map), allocatable :: members  !< of the next formula, or of the caller's model
      type(x_errors), allocatable :: errors  !< of the next formula
      type(shifter) :: shifts  !< for a model that Python evaluates
      type(slope_finder) :: slopes
      logical :: sparse = .false.
      type(sparse_rows) :: shelf(0:3)  !< matrices on their way in or out; the first is the design
      type(triangular_factor) :: factor
      class(minimiser), pointer :: task => null()  !< one of the next two
      type(search_task), allocatable :: fitting
      class(rounding_task), allocatable :: rounding
      type(evaluator) :: evaluator
   end type workspace

contains

   !> The workspace behind a handle.
   function workspace_at(handle) result(work)
      integer(i8), intent(in) :: handle
      type(workspace), pointer :: work
      call c_f_pointer(transfer(handle, c_null_ptr), work)
   end function workspace_at

   !> Its address, as a number.
   integer(i8) function handle_of(work)
      type(workspace), pointer, intent(in) :: work
      handle_of = transfer(c_loc(work), handle_of)
   end function handle_of

   !> What a task or a sweep works on.
   function parts_of(work) result(parts)
      type(workspace), intent(in) :: work
      type(part), allocatable :: parts(:)

      if (allocated(work%parts)) parts = work%parts
      if (.not. allocated(work%parts)) parts = [work%data]
   end function parts_of

   !> Python keeps the array alive and in place until it closes the workspace.
   subroutine point_at(n, array, view)
      integer(i8), intent(in) :: n
      real(dp), intent(in), target :: array(n)
      real(dp), pointer, contiguous, intent(out) :: view(:)
      view => array
   end subroutine point_at

   !> From a table with the columns fixed, lower, upper, prior mean and prior width.
   subroutine set_limits(limits, table)
      type(constraints), intent(out) :: limits
      real(dp), intent(in) :: table(:, :)

      call limits%release_all(size(table, 1))
      limits%fixed = table(:, 1) /= 0
      limits%lower = table(:, 2)
      limits%upper = table(:, 3)
      limits%prior_mean = table(:, 4)
      limits%prior_width = table(:, 5)
   end subroutine set_limits

end module srrfit_workspace
