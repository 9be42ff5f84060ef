!> Turning a fit's slopes through the vertical. With large errors in x, chi2 stays finite as a curve
!> steepens, and goes on smoothly where the slope comes back from infinity with the other sign. It
!> can have several minima on that circle, and no step of the solver leads through the vertical.
!> So each parameter that acts as a slope is held at values all round the circle while the others
!> are refitted, and every dip is followed down.
module srrfit_vertical
   use srrfit_base, only: dp, infinity, indices_of, is_finite
   use srrfit_minimiser, only: minimiser, no_parameters
   use srrfit_part, only: keeps_residuals, take_sample
   use srrfit_settings, only: solver_settings
   use srrfit_shifts, only: blur_of
   use srrfit_solver, only: solver
   use srrfit_status, only: running, converged, out_of_cycles, bad_start
   implicit none
   private
   public :: slope_task

   !> Of the spread of x: errors below this, as the fit's scatter shows them, leave one minimum.
   real(dp), parameter :: large_blur = 0.1_dp
   integer, parameter :: most_slopes = 16  !< parameters tried, since each costs many sweeps
   !> In a parameter's size: where a curve is as good as vertical. Twice this is still within the
   !> range in which the user's code is tried elsewhere.
   real(dp), parameter :: steep = 5000
   !> Of two residuals' difference: a sum that counts as 0.
   real(dp), parameter :: mirrored = 0.02_dp
   real(dp), parameter :: least_mirrored = 0.3_dp  !< of the rows; the others may have exact x
   !> Between held values. chi2 has its poles at imaginary slopes, and so no finer features.
   real(dp), parameter :: spacing = 2
   real(dp), parameter :: margin = 64  !< how far the held values reach beyond the parameter's sizes
   integer, parameter :: most_stops = 40  !< of each sign: beyond that they are spaced more widely
   real(dp), parameter :: rough_step = 0.01_dp  !< in standard errors: where a refit ends
   real(dp), parameter :: no_step = 1e100_dp  !< likewise: it ends where it begins
   !> A line needs one; more would let a wave change its period.
   integer, parameter :: held_cycles = 4
   integer, parameter :: dip_cycles = 50  !< a descent that takes longer is running away
   real(dp), parameter :: clearly_lower = 1 - 1e-6_dp  !< of the loss: not the same minimum again
   !> A value has run away if it is this many times its start, and its error as many times the
   !> value.
   real(dp), parameter :: runaway = 1000
   real(dp), parameter :: lost_allowance = 1.001_dp  !< of such a fit's loss: any minimum below wins

   integer, parameter :: idle = 0, measuring = 1, on_one_side = 2, on_the_other = 3, circling = 4, &
                         descending = 5, returning = 6

   type, abstract, extends(minimiser) :: slope_task
      real(dp), allocatable :: better_start(:)  !< after the turns, if they found a lower minimum

      integer, private :: turn_stage = idle, stop = 0
      logical, private :: tests_zero = .false.
      integer, allocatable, private :: untried(:), fitted(:)  !< the first untried is being turned
      real(dp), private :: least_loss = 0, smallest = 0, largest = 0
      real(dp), allocatable, private :: origin(:), first_side(:), stops(:, :), losses(:)
      !> How the fit had ended, in case that stands.
      type(solver), allocatable, private :: ended
      type(solver_settings), private :: ended_settings
      real(dp), allocatable, private :: ended_at(:)
      integer, private :: ended_cycles = 0
   contains
      procedure :: begin_turning, is_turning, continue_turning
   end type slope_task

contains

   !> Take up a minimisation that has ended, if its errors in x are large.
   subroutine begin_turning(self)
      class(slope_task), intent(inout) :: self

      if (allocated(self%better_start)) deallocate (self%better_start)
      if (.not. is_due(self)) return
      self%fitted = self%free
      self%untried = self%free(self%solver%here%few_of(spread(.true., 1, size(self%free))))
      self%untried = self%untried(:min(most_slopes, size(self%untried)))
      self%least_loss = self%solver%loss
      self%ended = self%solver
      self%ended_settings = self%settings
      self%ended_at = self%point
      self%ended_cycles = self%cycles
      self%settings = solver_settings(supply=self%settings%supply, refit_tolerance=rough_step)
      self%tentative = .true.
      self%origin = self%point
      if (is_lost(self%solver)) then  ! near the vertical, chi2 and the errors are mostly rounding
         self%origin(self%free) = self%solver%start
         self%least_loss = lost_allowance*self%least_loss
      end if
      call next_parameter(self)
   end subroutine begin_turning

   logical function is_due(self)
      class(slope_task), intent(in) :: self
      real(dp) :: blur
      integer :: k

      blur = 0
      do k = 1, size(self%parts)
         associate (noise => self%parts(k)%noise)
            if (associated(noise%sigma_x)) blur = max(blur, blur_of(self%parts(k)%x, &
               noise%sigma_x, noise%sigma))
         end associate
      end do
      is_due = blur > 0 .and. self%settings%may_explore() .and. keeps_residuals(self%parts) .and. &
               size(self%free) > 0
      ! A caller who limits the cycles wants no more work.
      if (self%status == out_of_cycles .and. self%settings%max_cycles > 0) is_due = .false.
      if (.not. is_due) return
      if (is_lost(self%solver)) return
      associate (here => self%solver%here)
         is_due = blur*here%misfit > large_blur*sqrt(real(here%factor%n_rows, dp))
      end associate
   end function is_due

   !> Whether the sweep that was asked for is for the turns.
   pure logical function is_turning(self)
      class(slope_task), intent(in) :: self
      is_turning = self%turn_stage /= idle
   end function is_turning

   !> Take the sweep that was asked for. In the end there is a better start, or all is as it was.
   subroutine continue_turning(self)
      class(slope_task), intent(inout) :: self

      select case (self%turn_stage)
      case (on_one_side)
         call take_sample(self%parts, self%first_side)
         call look_at_vertical(self, on_the_other)
      case (on_the_other)
         call judge_vertical(self)
      case (measuring, circling, descending)
         call self%advance_solver()
         if (self%solver%status == running) return
         if (self%turn_stage == measuring) then
            call take_sizes(self)
         else if (self%turn_stage == circling) then
            call take_stop(self)
         else
            call take_descent(self)
         end if
      case default
         self%turn_stage = idle
         self%free = self%fitted
         self%solver = self%ended
      end select
   end subroutine continue_turning

   !> Whether the solver has ended on its way to the vertical, or for another reason at no minimum.
   logical function is_lost(ending)
      type(solver), intent(in) :: ending

      is_lost = ending%status /= converged
      if (is_lost) return
      associate (values => abs(ending%here%values))
         is_lost = any(values > runaway*abs(ending%start) .and. reaches(ending) > runaway*values)
      end associate
   end function is_lost

   !> The change in each parameter that would double chi2; infinite if it is not determined.
   function reaches(ending)
      type(solver), intent(in) :: ending
      real(dp) :: reaches(size(ending%start))

      associate (here => ending%here)
         reaches = here%misfit/here%norms
         reaches(here%movable) = infinity
         reaches(here%movable(here%resolved%kept)) = here%misfit*here%resolved%spreads
      end associate
   end function reaches

   !> Go on from the best point so far, where a single linearisation tells the parameters' sizes.
   subroutine next_parameter(self)
      class(slope_task), intent(inout) :: self

      if (size(self%untried) == 0) then
         call end_turning(self)
         return
      end if
      if (allocated(self%better_start)) self%origin = self%better_start
      self%turn_stage = measuring
      self%settings%refit_tolerance = no_step
      call self%minimise(self%origin, self%fitted)
      self%settings%refit_tolerance = rough_step
   end subroutine next_parameter

   !> The value alone will not do, since a slope may be near zero by chance.
   subroutine take_sizes(self)
      class(slope_task), intent(inout) :: self
      real(dp) :: sizes(2), all_reaches(size(self%fitted))

      if (self%solver%status == bad_start) then
         call end_turning(self)
         return
      end if
      all_reaches = reaches(self%solver)
      sizes = [abs(self%origin(self%untried(1))), sum(all_reaches, self%fitted == self%untried(1))]
      if (.not. any(sizes > 0 .and. is_finite(sizes))) sizes = 1
      self%smallest = minval(sizes, sizes > 0 .and. is_finite(sizes))
      self%largest = maxval(sizes, is_finite(sizes))
      self%tests_zero = .false.
      call look_at_vertical(self, on_one_side)
   end subroutine take_sizes

   !> The vertical may lie at infinity, as for b in b*x, or at zero, as in x/b. The two sides are
   !> unequally far from it, so that residuals which merely grow with the parameter do not match.
   subroutine look_at_vertical(self, side)
      class(slope_task), intent(inout) :: self
      integer, intent(in) :: side
      real(dp) :: values(size(self%origin)), factor

      self%turn_stage = side
      factor = merge(steep, -2*steep, side == on_one_side)
      values = self%origin
      values(self%untried(1)) = merge(self%smallest/factor, self%largest*factor, self%tests_zero)
      call self%look(self%constraints%clip(values), no_parameters)
   end subroutine look_at_vertical

   !> A slope is known by its residuals, which on the two sides of the vertical are the same
   !> distances in x with opposite signs. A frequency must not pass: a wave that is fast enough
   !> comes near to any data.
   recursive subroutine judge_vertical(self)
      class(slope_task), intent(inout) :: self
      real(dp), allocatable :: other_side(:)

      call take_sample(self%parts, other_side)
      associate (gap => abs(self%first_side - other_side), excess => abs(self%first_side + &
         other_side))
         if (count(excess < mirrored*gap) > least_mirrored*count(gap /= 0)) then
            call begin_circle(self)
         else if (self%tests_zero) then
            self%untried = self%untried(2:)
            call next_parameter(self)
         else
            self%tests_zero = .true.
            call look_at_vertical(self, on_one_side)
         end if
      end associate
   end subroutine judge_vertical

   !> The stops are in their order round the circle: from large to small, and on to large negative.
   subroutine begin_circle(self)
      class(slope_task), intent(inout) :: self
      real(dp) :: span
      integer :: n, k

      span = log(self%largest) - log(self%smallest) + 2*log(margin)
      n = min(most_stops, 1 + ceiling(span/log(spacing)))
      self%stops = spread(self%origin, 2, 2*n)
      self%losses = spread(infinity, 1, 2*n)
      associate (held => self%stops(self%untried(1), :))
         held(:n) = [(margin*self%largest*exp(-span*k/(n - 1)), k=0, n - 1)]
         held(n + 1:) = -held(n:1:-1)
      end associate
      self%stop = 1
      call refit_at_stop(self, self%origin)
   end subroutine begin_circle

   subroutine refit_at_stop(self, from)
      class(slope_task), intent(inout) :: self
      real(dp), intent(in) :: from(:)
      real(dp) :: values(size(from))

      self%turn_stage = circling
      associate (j => self%untried(1))
         values = from
         values(j) = self%stops(j, self%stop)
         call self%minimise(self%constraints%clip(values), pack(self%fitted, self%fitted /= j), &
                            held_cycles)
      end associate
   end subroutine refit_at_stop

   !> Each sign is walked from steep to flat, since a flat curve may lose its other parameters.
   subroutine take_stop(self)
      class(slope_task), intent(inout) :: self
      integer :: n

      n = size(self%losses)/2
      self%stops(:, self%stop) = self%point
      if (self%solver%status /= bad_start) self%losses(self%stop) = self%solver%loss
      if (self%stop == n + 1) then
         self%stop = 0
         call next_dip(self)
      else if (self%stop == n) then
         self%stop = 2*n
         call refit_at_stop(self, self%origin)
      else
         self%stop = self%stop + merge(1, -1, self%stop < n)
         call refit_at_stop(self, (self%point))
      end if
   end subroutine take_stop

   !> Free the slope again at the next stop that is lower than its neighbours.
   subroutine next_dip(self)
      class(slope_task), intent(inout) :: self
      logical :: is_dip(size(self%losses))

      is_dip = self%losses < cshift(self%losses, -1) .and. self%losses <= cshift(self%losses, 1)
      is_dip(:self%stop) = .false.
      if (any(is_dip)) then
         self%stop = minval(indices_of(is_dip))
         self%turn_stage = descending
         call self%minimise(self%stops(:, self%stop), self%fitted, dip_cycles)
      else
         self%untried = self%untried(2:)
         call next_parameter(self)
      end if
   end subroutine next_dip

   subroutine take_descent(self)
      class(slope_task), intent(inout) :: self

      if (.not. is_lost(self%solver)) then
         if (self%solver%loss < clearly_lower*self%least_loss) then
            self%least_loss = self%solver%loss
            self%better_start = self%point
         end if
      end if
      call next_dip(self)
   end subroutine take_descent

   !> If the fit stands, its residuals have been overwritten, and are found again.
   subroutine end_turning(self)
      class(slope_task), intent(inout) :: self

      self%settings = self%ended_settings
      self%cycles = self%ended_cycles
      self%turn_stage = merge(idle, returning, allocated(self%better_start))
      if (self%turn_stage == returning) call self%look(self%ended_at, no_parameters)
   end subroutine end_turning

end module srrfit_vertical
