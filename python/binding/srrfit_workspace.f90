!> What Python's handle points to: everything that one operation needs between calls.
module srrfit_workspace
   use, intrinsic :: iso_c_binding, only: c_f_pointer, c_loc, c_null_ptr
   use srrfit_base, only: dp, i8
   use srrfit_drivers, only: evaluator
   use srrfit_factor, only: triangular_factor
   use srrfit_formula_source, only: formula_source
   use srrfit_matrix, only: matrix_source
   use srrfit_rounding, only: rounding_task
   use srrfit_solution, only: solution
   use srrfit_source, only: observations, row_source
   use srrfit_task, only: fit_task
   implicit none
   private
   public :: workspace, workspace_at, handle_of, point_at

   type :: workspace
      type(observations) :: data
      type(matrix_source) :: matrix
      type(formula_source) :: formula
      class(row_source), pointer :: source => null()  !< one of those two
      type(triangular_factor) :: factor
      class(fit_task), pointer :: task => null()  !< one of the next two
      type(fit_task), allocatable :: fitting
      class(rounding_task), allocatable :: rounding
      type(evaluator) :: evaluator
      type(solution) :: solution
   end type workspace

contains

   function workspace_at(handle) result(work)
      integer(i8), intent(in) :: handle
      type(workspace), pointer :: work
      call c_f_pointer(transfer(handle, c_null_ptr), work)
   end function workspace_at

   integer(i8) function handle_of(work)
      type(workspace), pointer, intent(in) :: work
      handle_of = transfer(c_loc(work), handle_of)
   end function handle_of

   !> Python keeps the array alive and in place until it closes the workspace.
   subroutine point_at(n, array, view)
      integer(i8), intent(in) :: n
      real(dp), intent(in), target :: array(n)
      real(dp), pointer, contiguous, intent(out) :: view(:)
      view => array
   end subroutine point_at

end module srrfit_workspace
