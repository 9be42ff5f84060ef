!> The slopes of a caller's quantities along given axes, by differences, for the errors of what is
!> derived from a fit. Each axis is about one standard error long. Along the axes of the error
!> ellipsoid the slopes are the terms of the variance, which would cancel along the parameters.
!> By reverse communication: evaluate the quantities at probe and call tell, until finished.
module srrfit_slopes
   use srrfit_base, only: dp, eps, infinity, is_finite, norm
   implicit none
   private
   public :: slope_finder

   !> In lengths of an axis: the usual step, one for a quantity that is known to nearly all its
   !> digits, and one for a quantity that curves within the usual step.
   real(dp), parameter :: steps(3) = [1e-2_dp, 1.0_dp, 1e-4_dp]
   !> Each step is checked by one this much longer. Twice as long, it would often round alike.
   real(dp), parameter :: check_ratio = 1.7_dp
   !> Two steps that agree this well, relative to the largest slope, need no others.
   real(dp), parameter :: agreement = 1e-5_dp
   !> A step moves each parameter by at least this many of its last bits, as a date needs.
   real(dp), parameter :: fewest_bits = 1e3_dp

   type :: slope_finder
      logical :: finished = .true.
      real(dp), allocatable :: probe(:)
      real(dp), allocatable :: slopes(:, :)  !< a row for each quantity, and a column for each axis

      real(dp), allocatable, private :: point(:), axes(:, :), lower(:), upper(:), values(:)
      real(dp), allocatable, private :: near(:), trial(:, :), difference(:), doubt(:)
      real(dp), private :: shortest = 0, offsets(2) = 0
      integer, private :: try = 1, axis = 1, calls = 0
   contains
      procedure :: begin, tell, is_tentative
   end type slope_finder

contains

   !> values are those of the quantities at the point. No probe leaves the bounds.
   subroutine begin(self, point, axes, lower, upper, values)
      class(slope_finder), intent(out) :: self
      real(dp), intent(in) :: point(:), axes(:, :), lower(:), upper(:), values(:)
      integer :: j

      self%point = point
      self%probe = point
      self%axes = axes
      self%lower = lower
      self%upper = upper
      self%values = values
      allocate (self%slopes(size(values), size(axes, 2)), source=0.0_dp)
      self%trial = self%slopes
      allocate (self%difference(size(values)), source=0.0_dp)
      allocate (self%doubt(size(values)), source=infinity)
      do j = 1, size(point)
         associate (spread => norm(axes(j, :)))
            if (spread > 0) self%shortest = max(self%shortest, fewest_bits*spacing(point(j))/spread)
         end associate
      end do
      self%finished = size(self%slopes) == 0
      if (.not. self%finished) call place_probe(self)
   end subroutine begin

   !> Whether the probe is a mere try, at which the quantities need not be defined.
   pure logical function is_tentative(self)
      class(slope_finder), intent(in) :: self
      is_tentative = self%try > 1
   end function is_tentative

   pure real(dp) function step_of(self)
      type(slope_finder), intent(in) :: self
      step_of = steps(self%try)*max(1.0_dp, self%shortest/steps(1))
   end function step_of

   !> How many lengths of a direction fit between the point and the bounds.
   pure real(dp) function room_along(self, direction) result(room)
      type(slope_finder), intent(in) :: self
      real(dp), intent(in) :: direction(:)

      associate (gaps => merge(self%upper, self%lower, direction > 0) - self%point)
         room = minval(gaps/merge(direction, 1.0_dp, direction /= 0), mask=direction /= 0)
      end associate
   end function room_along

   !> An axis takes two pairs of probes. A pair is on both sides, or on the side that has room.
   subroutine place_probe(self)
      type(slope_finder), intent(inout) :: self
      real(dp) :: ahead, behind, step

      ahead = room_along(self, self%axes(:, self%axis))
      behind = room_along(self, -self%axes(:, self%axis))
      step = step_of(self)
      if (min(ahead, behind) >= check_ratio*step) then
         self%offsets = [step, -step]
      else
         step = min(step, max(ahead, behind)/(2*check_ratio))
         self%offsets = [1, 2]*merge(step, -step, ahead >= behind)
      end if
      if (self%calls >= 2) self%offsets = check_ratio*self%offsets
      self%probe = self%point + self%offsets(1 + mod(self%calls, 2))*self%axes(:, self%axis)
      self%probe = max(self%lower, min(self%upper, self%probe))
   end subroutine place_probe

   !> Take the quantities at the probe.
   subroutine tell(self, values)
      class(slope_finder), intent(inout) :: self
      real(dp), intent(in) :: values(:)

      self%calls = self%calls + 1
      select case (self%calls)
      case (2)
         self%trial(:, self%axis) = slope_through(self, values)
      case (4)
         associate (change => abs(slope_through(self, values) - self%trial(:, self%axis)))
            self%difference = max(self%difference, merge(change, infinity, is_finite(change)))
         end associate
         self%calls = 0
         self%axis = self%axis + 1
         if (self%axis > size(self%axes, 2)) call judge_step(self)
      case default
         self%near = values
      end select
      if (.not. self%finished) call place_probe(self)
   end subroutine tell

   !> At the point, of the parabola through it and the last two probes.
   pure function slope_through(self, far) result(slope)
      type(slope_finder), intent(in) :: self
      real(dp), intent(in) :: far(:)
      real(dp) :: slope(size(far))

      if (self%offsets(1) == 0) then
         slope = 0
      else if (self%offsets(2) == -self%offsets(1)) then
         slope = (self%near - far)/(2*self%offsets(1))
      else
         slope = (4*(self%near - self%values) - (far - self%values))/(2*self%offsets(1))
      end if
   end function slope_through

   !> Each quantity keeps the step that was confirmed best.
   subroutine judge_step(self)
      type(slope_finder), intent(inout) :: self
      real(dp) :: doubt
      integer :: i

      do i = 1, size(self%values)
         doubt = self%difference(i) + eps*abs(self%values(i))/step_of(self)
         if (doubt > 0) doubt = doubt/maxval(abs(self%trial(i, :)))
         if (self%try > 1 .and. .not. doubt < self%doubt(i)) cycle
         self%slopes(i, :) = self%trial(i, :)
         if (doubt == doubt) self%doubt(i) = doubt
      end do
      self%finished = all(self%doubt <= agreement .or. .not. is_finite(self%values)) .or. &
                      self%try == size(steps)
      if (self%finished) return
      self%try = self%try + 1
      self%axis = 1
      self%difference = 0
      self%finished = step_of(self) < self%shortest
   end subroutine judge_step

end module srrfit_slopes
