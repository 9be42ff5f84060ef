!> Marquardt's method with a fit in each vector lane. It takes the single solver's Gauss-Newton
!> steps for as long as they work. A lane that is slow or ill-conditioned is given up as lost.
module srrfit_lane_solver
   use srrfit_base, only: dp, lanes, infinity
   use srrfit_lanes, only: lane_sweep
   implicit none
   private
   public :: lane_solver

   integer, parameter, public :: idle = 0, moving = 1, arrived = 2, lost = 3

   integer, parameter :: most_sweeps = 40
   !> In standard errors: the last step, if the one before was well longer, and if it was not.
   real(dp), parameter :: last_step = 1e-3_dp, negligible_step = 2e-5_dp
   !> Of each value: the errors are those before the last step, and must hardly notice it.
   real(dp), parameter :: steady = 2e-4_dp
   !> A variance may be this many times what it would be without the other parameters. The normal
   !> equations then still give it to six digits.
   real(dp), parameter :: most_inflation = 1e8_dp
   real(dp), parameter :: least_square = 1e-250_dp, greatest_square = 1e250_dp
   !> Shares of the predicted fall, as in srrfit_stepper; and the damping after a first failure.
   real(dp), parameter :: taken_share = 1e-4_dp, poor_share = 0.25_dp, good_share = 0.75_dp
   real(dp), parameter :: first_damping = 0.03_dp, least_damping = 1e-3_dp

   !> Set the bounds of the sweep's columns, load and launch lanes, and call advance.
   type, extends(lane_sweep) :: lane_solver
      real(dp), allocatable :: lower(:), upper(:)
      logical :: absolute_sigma = .false.
      integer :: state(lanes) = idle

      !> Once a lane has arrived, point is its solution. A variance is 0 at a bound.
      real(dp) :: chi2(lanes) = 0
      real(dp), allocatable :: variances(:, :)
      logical :: struggled(lanes) = .false.  !< a step failed, so another solver may end elsewhere

      real(dp), allocatable, private :: here(:, :), best(:, :, :), damping(:, :), step(:, :)
      logical, allocatable, private :: waits(:, :)
      real(dp), dimension(lanes), private :: strength = 0, predicted = 0, last_gain = 0, dof = 1
      integer, private :: sweeps(lanes) = 0
   contains
      procedure :: launch, advance
   end type lane_solver

contains

   !> Start a lane that is loaded. The columns that wait stay as they are for the first step.
   subroutine launch(self, lane, start, n_data, waits)
      class(lane_solver), intent(inout) :: self
      integer, intent(in) :: lane, n_data
      real(dp), intent(in) :: start(:)
      logical, intent(in) :: waits(:)

      if (.not. allocated(self%here)) then
         associate (m => size(self%columns))
            allocate (self%here(lanes, m), self%best(lanes, m + 1, m + 1), self%damping(lanes, m), &
                      self%step(lanes, m), self%variances(lanes, m), source=0.0_dp)
            allocate (self%waits(lanes, m))
         end associate
      end if
      self%point(lane, :) = start
      self%waits(lane, :) = waits
      self%dof(lane) = n_data - size(self%columns)
      self%state(lane) = moving
      self%struggled(lane) = .false.
      self%sweeps(lane) = 0
      self%chi2(lane) = infinity
      self%strength(lane) = 0
      self%predicted(lane) = 0
      self%last_gain(lane) = 0
   end subroutine launch

   !> One sweep and one step in every lane that is moving.
   subroutine advance(self)
      class(lane_solver), intent(inout) :: self
      real(dp) :: gain(lanes), clearance(lanes)
      integer :: lane

      call self%sweep()
      associate (m => size(self%columns))
         do lane = 1, lanes
            if (self%state(lane) == moving) call judge(self, lane, m, self%products, self%best)
            if (self%state(lane) == moving) call damp(self, lane, m, self%best)
         end do
         call self%kernels%solve_lanes(m, self%best, self%damping, self%step, gain, &
             self%variances, clearance)
         do lane = 1, lanes
            if (self%state(lane) == moving) call move(self, lane, m, gain(lane), clearance(lane))
         end do
      end associate
   end subroutine advance

   subroutine judge(self, lane, m, products, best)
      type(lane_solver), intent(inout) :: self
      integer, intent(in) :: lane, m
      real(dp), intent(in) :: products(lanes, m + 1, m + 1)
      real(dp), intent(inout) :: best(lanes, m + 1, m + 1)
      real(dp) :: fall
      integer :: j, k

      associate (strength => self%strength(lane), predicted => self%predicted(lane))
         self%sweeps(lane) = self%sweeps(lane) + 1
         fall = self%chi2(lane) - self%loss(lane)
         if (fall > merge(poor_share, taken_share, strength == 0 &
             .and. predicted*self%dof(lane) > self%chi2(lane))*predicted) then
            self%chi2(lane) = self%loss(lane)
            do j = 1, m
               self%here(lane, j) = self%point(lane, self%columns(j))
               do k = j, m + 1
                  best(lane, j, k) = products(lane, j, k)
               end do
            end do
            if (fall > poor_share*predicted) strength = strength/merge(10, 2, &
                fall > good_share*predicted)
            if (strength < least_damping) strength = 0
         else
            strength = max(first_damping, 5*strength)
            self%struggled(lane) = .true.
            if (self%sweeps(lane) == 1) self%state(lane) = lost
         end if
      end associate
      if (self%sweeps(lane) > most_sweeps) self%state(lane) = lost
   end subroutine judge

   !> The floor keeps a parameter with little effect from being sent to many times its size.
   subroutine damp(self, lane, m, best)
      type(lane_solver), intent(inout) :: self
      integer, intent(in) :: lane, m
      real(dp), intent(in) :: best(lanes, m + 1, m + 1)
      real(dp) :: value, damping
      integer :: j

      do j = 1, m
         value = self%here(lane, j)
         damping = 0
         if (self%strength(lane) > 0) then
            damping = best(lane, j, j)
            if (value /= 0) damping = max(damping, self%chi2(lane)/value**2)
            damping = self%strength(lane)*damping
         end if
         if (value <= self%lower(j) .and. best(lane, j, m + 1) <= 0 .or. &
             value >= self%upper(j) .and. best(lane, j, m + 1) >= 0) damping = infinity
         if (self%sweeps(lane) == 1 .and. self%waits(lane, j)) damping = infinity
         self%damping(lane, j) = damping
      end do
   end subroutine damp

   !> Take the step. If it is the last, it needs no sweep.
   subroutine move(self, lane, m, gain, clearance)
      type(lane_solver), intent(inout) :: self
      integer, intent(in) :: lane, m
      real(dp), intent(in) :: gain, clearance
      real(dp) :: variance, value
      logical :: is_plain, is_short
      integer :: j

      is_plain = self%strength(lane) == 0
      is_short = gain < self%last_gain(lane)/2
      self%predicted(lane) = gain
      do j = 1, m
         is_short = is_short .and. abs(self%step(lane, j)) <= steady*abs(self%here(lane, j))
         value = self%here(lane, j) + self%step(lane, j)
         self%point(lane, self%columns(j)) = max(self%lower(j), min(self%upper(j), value))
         if (self%sweeps(lane) == 1 .and. self%waits(lane, j)) then
            is_plain = .false.
            self%predicted(lane) = -self%chi2(lane)  ! so that a step of no length is taken too
         else if (value < self%lower(j) .or. value > self%upper(j)) then
            is_plain = .false.
            self%predicted(lane) = min(0.0_dp, self%predicted(lane))
         end if
      end do
      if (.not. (gain >= 0 .and. clearance*most_inflation**1.5_dp > 1)) self%state(lane) = lost
      variance = self%chi2(lane)/self%dof(lane)
      if (self%absolute_sigma) variance = min(1.0_dp, variance)
      if (is_plain .and. self%state(lane) == moving .and. &
          gain < variance*merge(last_step, negligible_step, is_short)**2) then
         self%chi2(lane) = self%chi2(lane) - gain
         self%state(lane) = merge(arrived, lost, is_sound(self, lane))
      end if
      self%last_gain(lane) = merge(gain, 0.0_dp, is_plain)
   end subroutine move

   !> Whether the sums were in range, and every parameter is well determined or at a bound.
   pure logical function is_sound(self, lane)
      type(lane_solver), intent(in) :: self
      integer, intent(in) :: lane
      real(dp), parameter :: no_effect = 1e-12_dp  ! of chi2, were a parameter to double
      integer :: j

      is_sound = least_square < self%chi2(lane) .and. self%chi2(lane) < greatest_square
      do j = 1, size(self%columns)
         associate (square => self%best(lane, j, j), value => self%here(lane, j))
            is_sound = is_sound .and. least_square < square .and. square < greatest_square .and. &
                       square*self%variances(lane, j) < most_inflation .and. &
                       (value == 0 .or. square*value**2 > no_effect*self%chi2(lane))
         end associate
      end do
   end function is_sound

end module srrfit_lane_solver
