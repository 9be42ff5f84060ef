!> The profile interval of a parameter: where chi2 reaches its limit as that parameter is moved, and
!> the others are refitted.
module srrfit_profile
   use srrfit_base, only: dp, i8, nan, is_finite
   use srrfit_fit, only: fit_task
   use srrfit_minimiser, only: no_parameters
   use srrfit_part, only: row_count
   use srrfit_profile_end, only: profile_end, unfinished, closed
   use srrfit_robust, only: weighting, robust_none
   use srrfit_solution, only: solution, role_free, is_solved
   use srrfit_srr, only: rounder
   use srrfit_status, only: converged, bad_start, out_of_memory
   implicit none
   private
   public :: profile_task

   real(dp), parameter :: lower = 0.01_dp  !< of the limit: a fall that is more than a refit's noise
   real(dp), parameter :: near = 4  !< times the limit: a refit that later ones may start from

   !> Set the minimiser's problem, and call begin.
   type, extends(fit_task) :: profile_task
      real(dp) :: ends(2) = nan
      integer :: kinds(2) = closed  !< of the lower end and of the upper
      real(dp) :: lower_at = nan  !< a value at which chi2 was below the fit's own, if any

      integer, private :: j = 0, side = 0, counts_asked = 0
      logical, private :: is_weighing = .false.
      real(dp), private :: chi2 = 0, width = 0, limit = 0, bounds(2) = 0
      real(dp), allocatable, private :: solution(:), refits(:, :), frozen_sigma(:)
      type(profile_end), private :: search
   contains
      procedure :: begin, answer
   end type profile_task

contains

   !> Begin the profile of parameter j, which is neither fixed nor tied.
   subroutine begin(self, fit, j)
      class(profile_task), intent(inout) :: self
      type(solution), intent(in) :: fit
      integer, intent(in) :: j

      self%j = j
      self%solution = fit%values
      self%chi2 = fit%chi2
      self%width = fit%uncertainty(j)
      self%limit = limit_of(fit, j)
      self%bounds = [self%constraints%lower(j), self%constraints%upper(j)]
      self%counts_asked = self%counts
      self%constraints%fixed(j) = .true.
      self%constraints%prior_unit = fit%prior_unit
      self%constraints%prior_unit_is_known = .true.
      self%robust%scale = fit%robust_scale
      self%is_weighing = self%robust%scheme /= robust_none
      if (.not. self%limit > 0) then
         self%ends = fit%values(j) + self%limit
         self%status = converged
         self%done = .true.
      else if (self%is_weighing) then
         call self%look(fit%values, no_parameters)
      else
         call next_side(self)
      end if
   end subroutine begin

   !> The root of the rise in chi2 at the ends. Priors and robust weights give each error a scale of
   !> its own, so that is taken from the parameter's uncertainty where it has one.
   real(dp) function limit_of(fit, j) result(limit)
      type(solution), intent(in) :: fit
      integer, intent(in) :: j
      type(rounder) :: inverter
      integer :: k, m

      limit = fit%coverage*fit%scale
      if (fit%roles(j) /= role_free .or. .not. limit > 0) return
      m = count(is_solved(fit%roles))
      call inverter%adopt(fit%factor, [(k, k=1, m)], spread(0.0_dp, 1, m))
      associate (spreads => inverter%spreads())
         limit = fit%uncertainty(j)/spreads(count(is_solved(fit%roles(:j))))
      end associate
   end function limit_of

   !> Take the sweep that was asked for.
   recursive subroutine answer(self)
      class(profile_task), intent(inout) :: self

      if (self%is_weighing) then
         call freeze_weights(self)
         call next_side(self)
      else
         call self%fit_task%answer()
         if (self%done) call take_refit(self)
      end if
   end subroutine answer

   !> A robust fit's errors are those of its final weights, and so is its profile.
   subroutine freeze_weights(self)
      type(profile_task), intent(inout), target :: self
      integer(i8) :: first, last, i
      integer :: k

      allocate (self%frozen_sigma(row_count(self%parts)))
      last = 0
      do k = 1, size(self%parts)
         first = last + 1
         last = last + size(self%parts(k)%y, kind=i8)
         associate (noise => self%parts(k)%noise)
            self%frozen_sigma(first:last) = [(noise%sigma_of(i), i=1, last - first + 1)]/ &
               sqrt(self%robust%weight(noise%standardised(self%parts(k)%residuals)))
            noise%sigma => self%frozen_sigma(first:last)
         end associate
      end do
      self%robust = weighting()
      self%is_weighing = .false.
      self%weighings = self%weighings + 1
   end subroutine freeze_weights

   recursive subroutine next_side(self)
      type(profile_task), intent(inout) :: self

      self%side = self%side + 1
      if (self%side > 2) then
         if (allocated(self%remarks)) deallocate (self%remarks)
         self%status = converged
         self%done = .true.
         return
      end if
      self%refits = reshape(self%solution, [size(self%solution), 1])
      call self%search%begin(self%solution(self%j), self%width, self%bounds(self%side))
      call next_refit(self)
   end subroutine next_side

   !> Each refit starts from the nearest one that was good.
   recursive subroutine next_refit(self)
      type(profile_task), intent(inout) :: self
      real(dp) :: values(size(self%solution))

      if (self%search%kind /= unfinished) then
         self%ends(self%side) = self%search%trial
         self%kinds(self%side) = self%search%kind
         call next_side(self)
         return
      end if
      values = self%refits(:, minloc(abs(self%refits(self%j, :) - self%search%trial), dim=1))
      values(self%j) = self%search%trial
      self%counts = self%counts_asked
      call self%start(values)
      if (self%done) call take_refit(self)
   end subroutine next_refit

   recursive subroutine take_refit(self)
      type(profile_task), intent(inout) :: self
      real(dp) :: rise, level

      if (self%status == out_of_memory) return
      level = nan
      if (self%status < bad_start) then
         rise = (self%result%chi2 - self%chi2)/self%limit**2
         if (rise < -lower .and. .not. is_finite(self%lower_at)) self%lower_at = self%search%trial
         if (self%status == converged .or. rise <= 1) level = sqrt(max(rise, 0.0_dp))
         if (level**2 < near) self%refits = reshape([self%refits, self%result%values], &
                                                  shape(self%refits) + [0, 1])
      end if
      call self%search%tell(level)
      call next_refit(self)
   end subroutine take_refit

end module srrfit_profile
