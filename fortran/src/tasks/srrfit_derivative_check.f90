!> The check of the caller's derivatives at the end of a fit. Wrong ones can still converge, and
!> then give wrong errors. So the model's change over two equal steps, in all the parameters at
!> once, is compared with what the derivatives in the middle foretell.
module srrfit_derivative_check
   use srrfit_base, only: dp, i8, is_finite, norm
   use srrfit_counts, only: no_counts
   use srrfit_minimiser, only: no_parameters
   use srrfit_part, only: part, keeps_residuals, gather_residuals, row_count
   use srrfit_robust, only: weighting
   use srrfit_settings, only: from_derivatives, from_rows
   use srrfit_status, only: warning, bad_start
   use srrfit_stepper, only: is_usable
   use srrfit_vertical, only: slope_task
   implicit none
   private
   public :: checking_task

   !> Of the model's size, in the order of trying. One of them suits any noise and any curvature.
   real(dp), parameter :: step_sizes(5) = [1e-6_dp, 1e-8_dp, 1e-4_dp, 1e-10_dp, 1e-2_dp]
   real(dp), parameter :: allowed_error = 0.01_dp  !< more would show in the errors' second digit
   !> Rows are streamed to save memory, and the check keeps three numbers for each.
   integer(i8), parameter :: most_streamed = 1000000

   integer, parameter :: idle = 0, at_far_end = 1, at_middle = 2, comparing = 3, returning = 4

   type, abstract, extends(slope_task) :: checking_task
      !> If the caller gives any; four more sweeps are usual.
      logical :: checks_derivatives = .false.

      integer, private :: check_stage = idle, sizes_tried = 0, fitted_counts = no_counts
      type(weighting), private :: fitted_weights
      integer, allocatable, private :: checked(:)
      real(dp), allocatable, private :: reach(:), step(:), first_residuals(:), stand_in(:)
      type(part), allocatable, private :: given_parts(:)
   contains
      procedure :: begin_check, is_checking, continue_check
   end type checking_task

contains

   !> Take up a fit that is done, if a check is due. The task is done again when that ends.
   subroutine begin_check(self)
      class(checking_task), intent(inout) :: self
      logical :: is_supplied
      integer :: k, m

      if (.not. self%checks_derivatives) return
      is_supplied = self%settings%supply >= from_derivatives .or. any(self%parts%has_derivatives)
      if (.not. is_supplied) return
      if (self%status >= bad_start .or. size(self%free) == 0) return
      if (.not. keeps_residuals(self%parts)) return
      if (self%settings%supply == from_rows .and. row_count(self%parts) > most_streamed) return
      ! With errors in x the rows depend on y, for which the check has another use.
      if (any([(associated(self%parts(k)%noise%sigma_x), k=1, size(self%parts))])) return
      self%checked = self%free
      m = size(self%checked)
      ! Each parameter changes the model by much the same, but unequally, so that no faults cancel.
      associate (here => self%solver%here)
         self%reach = [(real(m + k, dp)/(2*m), k=1, m)]*max(here%model_norm, here%misfit)/here%norms
      end associate
      where (.not. is_finite(self%reach)) self%reach = 0
      call gather_residuals(self%parts, self%first_residuals)
      self%fitted_weights = self%robust
      self%fitted_counts = self%counts
      self%robust = weighting()
      self%counts = no_counts
      self%sizes_tried = 0
      self%done = .false.
      self%tentative = .true.
      call try_next_size(self)
   end subroutine begin_check

   !> Whether the sweep that was asked for is the check's.
   pure logical function is_checking(self)
      class(checking_task), intent(in) :: self
      is_checking = self%check_stage /= idle
   end function is_checking

   !> The steps go to one side, so that a bound or a kink at the solution does not lie between them.
   subroutine try_next_size(self)
      class(checking_task), intent(inout) :: self

      self%sizes_tried = self%sizes_tried + 1
      associate (values => self%result%values(self%checked), &
                 lower => self%constraints%lower(self%checked), &
                 upper => self%constraints%upper(self%checked))
         self%step = min(step_sizes(self%sizes_tried)*self%reach, &
                         max(upper - values, values - lower)/4, own_sizes(self)/4)
         where (values - lower > upper - values) self%step = -self%step
         self%step = (values + self%step) - values
      end associate
      call look_along(self, at_far_end, 2, no_parameters)
   end subroutine try_next_size

   !> A parameter with little effect must not be sent far beyond what the model has been given.
   function own_sizes(self) result(sizes)
      class(checking_task), intent(in) :: self
      real(dp) :: sizes(size(self%checked))

      sizes = max(abs(self%result%values(self%checked)), abs(self%solver%start))
      where (self%result%values(self%checked) == 0) sizes = sizes + 1
   end function own_sizes

   subroutine look_along(self, stage, steps, columns)
      class(checking_task), intent(inout) :: self
      integer, intent(in) :: stage, steps, columns(:)
      real(dp) :: values(size(self%point))

      self%check_stage = stage
      values = self%result%values
      values(self%checked) = values(self%checked) + steps*self%step
      call self%look(values, columns)
   end subroutine look_along

   !> Take the sweep that the check asked for.
   subroutine continue_check(self)
      class(checking_task), intent(inout), target :: self

      select case (self%check_stage)
      case (at_far_end)
         call gather_residuals(self%parts, self%stand_in)
         self%stand_in = (self%first_residuals - self%stand_in)/2
         call look_along(self, at_middle, 1, no_parameters)
      case (at_middle)
         call replace_data(self)
         call look_along(self, comparing, 1, self%checked)
      case (comparing)
         self%parts = self%given_parts
         if (.not. disagrees(self)) then
            call return_to_solution(self)
         else if (self%sizes_tried < size(step_sizes)) then
            call try_next_size(self)
         else
            call self%add_remark(warning("wrong_derivatives"))
            call return_to_solution(self)
         end if
      case default
         self%check_stage = idle
         self%free = self%checked
         self%done = .true.
      end select
   end subroutine continue_check

   !> With these data the residuals are the model's change, which the sweep then folds in beside
   !> the derivatives. So no Jacobian is stored, and sparse rows stay sparse.
   subroutine replace_data(self)
      class(checking_task), intent(inout), target :: self
      integer(i8) :: first, last
      integer :: k

      self%given_parts = self%parts
      last = 0
      do k = 1, size(self%parts)
         first = last + 1
         last = last + size(self%parts(k)%y, kind=i8)
         self%stand_in(first:last) = self%stand_in(first:last) + self%parts(k)%fitted_values()
         self%parts(k)%y => self%stand_in(first:last)
      end do
   end subroutine replace_data

   !> A model that is not finite along the steps shows nothing against its derivatives.
   logical function disagrees(self)
      class(checking_task), intent(inout) :: self
      real(dp) :: foretold

      disagrees = is_usable(self%pass)
      if (.not. disagrees) return
      call self%chain_ties()
      foretold = norm(self%pass%factor%column_norms()*self%step)
      call self%pass%factor%shift(self%step)
      disagrees = self%pass%factor%total() > allowed_error*foretold .and. foretold > 0
   end function disagrees

   !> The last sweep of a fit is at its solution, for the residuals and for a model with a state.
   subroutine return_to_solution(self)
      class(checking_task), intent(inout) :: self

      self%robust = self%fitted_weights
      self%counts = self%fitted_counts
      self%tentative = .false.
      call look_along(self, returning, 0, no_parameters)
   end subroutine return_to_solution

end module srrfit_derivative_check
