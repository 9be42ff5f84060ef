!> Rounding a fit, as a task. A linear fit is rounded on its factor and asks for no sweep.
module srrfit_rounding
   use srrfit_base, only: dp, indices_of, is_finite
   use srrfit_decimal, only: round_at
   use srrfit_rank, only: row_norms
   use srrfit_solution, only: solution, is_solved
   use srrfit_solver, only: running, converged, bad_start
   use srrfit_srr, only: rounder
   use srrfit_task, only: fit_task
   implicit none
   private
   public :: rounding_task

   integer, parameter, public :: round_srr = 0, round_sensitivity = 1, round_uncertainty = 2, &
                                 round_shortest = 3

   !> Set up as for the fit, with robust as the fit left it; then call start_rounding.
   !> In the end, point has the rounded values and misfit their root of chi2.
   type, extends(fit_task) :: rounding_task
      integer :: method = round_srr
      logical :: linear = .false.  !< with no bounds, ties or robust weights: the factor is exact
      real(dp) :: tolerance = -1  !< for shortest: the DSE's allowed growth, if not negative
      type(rounder) :: rounder
      real(dp) :: misfit = 0
   contains
      procedure :: start_rounding, answer, round_sequentially, refit, take_refit
   end type rounding_task

contains

   subroutine start_rounding(self, fit)
      class(rounding_task), intent(inout) :: self
      type(solution), intent(in) :: fit
      real(dp) :: widths(size(fit%values)), rounded
      integer :: column, j

      self%status = converged
      self%done = .false.
      self%rounder%absolute_sigma = self%errors%absolute_sigma
      self%rounder%n_priors = self%constraints%n_priors()
      self%rounder%lower = self%constraints%lower
      self%rounder%upper = self%constraints%upper
      call self%rounder%adopt(fit%factor, indices_of(is_solved(fit%roles)), fit%values)
      call self%rounder%find_noise_floor()
      ! Each refit need only place its parameters to a small part of the digit that is rounded.
      self%settings%refit_tolerance = 0.2_dp*0.1_dp**self%rounder%rule%digit

      if (self%method == round_sensitivity .or. self%method == round_uncertainty) then
         widths = merge(fit%sensitivity, fit%uncertainty, self%method == round_sensitivity)
         associate (free => self%rounder%free)
            where (.not. (is_finite(widths(free)) .and. widths(free) > 0)) widths(free) = 0
            widths(free) = max(widths(free), &
                               2*self%rounder%noise_floor*row_norms(self%rounder%inverse))
         end associate
         do column = size(self%rounder%free), 1, -1
            j = self%rounder%free(column)
            rounded = round_at(fit%values(j), widths(j), self%rounder%rule%digit, &
                               self%rounder%lower(j), self%rounder%upper(j))
            call self%rounder%hold(column, rounded)
         end do
      end if
      call self%round_sequentially()
   end subroutine start_rounding

   subroutine round_sequentially(self)
      class(rounding_task), intent(inout) :: self

      do while (size(self%rounder%free) > 0)
         call self%rounder%round_and_hold(self%rounder%next_to_round())
         if (.not. self%linear) exit
      end do
      if (self%linear) then
         self%point = self%rounder%origin
         self%misfit = self%rounder%factor%rest()
         self%done = .true.
      else
         call self%refit()
      end if
   end subroutine round_sequentially

   !> Fit the parameters that are still free, starting from eq. 6.
   subroutine refit(self)
      class(rounding_task), intent(inout) :: self
      call self%minimise(self%rounder%values(), self%rounder%free)
   end subroutine refit

   subroutine answer(self)
      class(rounding_task), intent(inout) :: self

      call self%advance_solver()
      if (self%solver%status == running) return
      call self%take_refit()
      if (.not. self%done) call self%round_sequentially()
   end subroutine answer

   !> Go on from the new factor, without any parameter that has met a bound or lost its effect.
   subroutine take_refit(self)
      class(rounding_task), intent(inout) :: self

      if (self%solver%status == bad_start) then
         self%status = bad_start
         self%done = .true.
         return
      end if
      self%misfit = self%solver%misfit
      self%done = size(self%free) == 0
      if (self%done) return
      if (self%solver%status /= converged) self%status = self%solver%status
      associate (here => self%solver%here)
         call self%rounder%adopt(here%resolved%factor, &
                                 self%free(here%movable(here%resolved%kept)), &
                                 self%point)
      end associate
   end subroutine take_refit

end module srrfit_rounding
