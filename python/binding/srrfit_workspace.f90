!> What Python's handle points to: everything that one operation needs between calls.
module srrfit_workspace
   use, intrinsic :: iso_c_binding, only: c_f_pointer, c_loc, c_null_ptr
   use srrfit_autocorrelation, only: autocorrelation
   use srrfit_base, only: dp, i8
   use srrfit_constraints, only: constraints
   use srrfit_correlation, only: full_correlation
   use srrfit_drivers, only: evaluator
   use srrfit_factor, only: triangular_factor
   use srrfit_formula_source, only: formula_source
   use srrfit_language, only: model_text
   use srrfit_matrix, only: matrix_source
   use srrfit_minimiser, only: minimiser
   use srrfit_part, only: part
   use srrfit_profile, only: profile_task
   use srrfit_rounding, only: rounding_task
   use srrfit_sigma_rule, only: sigma_rule
   use srrfit_slopes, only: slope_finder
   use srrfit_solution, only: solution
   use srrfit_source, only: member_map
   use srrfit_sparse, only: sparse_rows
   use srrfit_sparse_source, only: sparse_source
   use srrfit_whole_fit, only: whole_task
   implicit none
   private
   public :: workspace, part_store, workspace_at, handle_of, point_at, point_at_matrix, &
      set_limits, &
      text_of

   !> What a part points to, beside Python's arrays.
   type :: part_store
      type(matrix_source), allocatable :: matrix
      type(sparse_rows), allocatable :: design_rows
      type(sparse_source), allocatable :: design
      type(formula_source), allocatable :: formula
      type(member_map), allocatable :: members
      type(full_correlation), allocatable :: correlation
      type(autocorrelation), allocatable :: chains
      type(sigma_rule), allocatable :: rule
      logical, allocatable :: is_exact(:)
   end type part_store

   type :: workspace
      type(part), allocatable :: parts(:)
      type(part_store), allocatable :: stores(:)
      integer :: last = 1  !< the part that is being described
      type(matrix_source) :: jacobian  !< of a model that Python evaluates
      type(slope_finder), allocatable :: slopes
      logical :: sparse = .false.
      type(sparse_rows) :: in_transit(0:3)  !< matrices on their way in or out
      type(triangular_factor) :: factor
      type(solution), allocatable :: fit  !< which a rounding or a profile starts from
      class(minimiser), pointer :: task => null()  !< one of the next three
      type(whole_task), allocatable :: fitting
      class(rounding_task), allocatable :: rounding
      type(profile_task), allocatable :: profile
      type(evaluator) :: evaluator
      type(model_text), allocatable :: model
      character(len=:), allocatable :: message  !< on its way out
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

   !> Python keeps the array alive and in place until it closes the workspace.
   subroutine point_at(n, array, view)
      integer(i8), intent(in) :: n
      real(dp), intent(in), target :: array(n)
      real(dp), pointer, contiguous, intent(out) :: view(:)
      view => array
   end subroutine point_at

   !> The same for a matrix.
   subroutine point_at_matrix(n, k, matrix, view)
      integer(i8), intent(in) :: n
      integer, intent(in) :: k
      real(dp), intent(in), target :: matrix(n, k)
      real(dp), pointer, contiguous, intent(out) :: view(:, :)
      view => matrix
   end subroutine point_at_matrix

   !> The text that has these bytes.
   pure function text_of(bytes) result(text)
      integer, intent(in) :: bytes(:)
      character(len=:), allocatable :: text
      integer :: k

      allocate (character(len=size(bytes)) :: text)
      do k = 1, size(bytes)
         text(k:k) = char(bytes(k))
      end do
   end function text_of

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
