!> Whether a step has crossed a pole of the model, from a sample of the residuals along it. Across
!> a pole a residual passes through infinity, so half-way it is not between its values at the ends.
module srrfit_poles
   use srrfit_base, only: dp, norm
   implicit none
   private
   public :: pole_finder

   integer, parameter :: most_probes = 6  !< each comes 1e4 times nearer to a simple pole
   !> One residual this many times the norm of them all, at both ends, is taken for infinite.
   real(dp), parameter :: blow_up = 30
   !> Of the bracket: stop just short of the pole, where the model need not be defined.
   real(dp), parameter :: near_miss = 1e-4_dp

   !> Evaluate the residuals at trial and call tell, until finished.
   type :: pole_finder
      logical :: finished = .true., found = .false.
      real(dp), allocatable :: trial(:)
      real(dp), allocatable, private :: origin(:), whole_step(:), step(:), at_origin(:), at_end(:)
      integer, allocatable, private :: axes(:)  !< those still to be tried alone
      real(dp), private :: t(3) = 0, r(3) = 0  !< places along the step, and one row's residuals
      real(dp), private :: excursion = 0
      integer, private :: row = 0, probes = 0
   contains
      procedure :: begin, tell
   end type pole_finder

contains

   !> Examine the way from origin to end: as a whole, if the residuals at the end are given, and
   !> along each of these axes alone, where the other parameters cannot mask a pole.
   subroutine begin(self, origin, at_origin, end, axes, at_end)
      class(pole_finder), intent(out) :: self
      real(dp), intent(in) :: origin(:), at_origin(:), end(:)
      integer, intent(in) :: axes(:)
      real(dp), intent(in), optional :: at_end(:)

      self%origin = origin
      self%whole_step = end - origin
      self%at_origin = at_origin
      self%axes = axes
      if (present(at_end)) then
         self%step = self%whole_step
         call begin_line(self, at_end)
      else
         call next_axis(self)
      end if
   end subroutine begin

   subroutine next_axis(self)
      type(pole_finder), intent(inout) :: self

      self%finished = size(self%axes) == 0
      if (self%finished) return
      self%step = 0*self%whole_step
      self%step(self%axes(1)) = self%whole_step(self%axes(1))
      self%axes = self%axes(2:)
      self%trial = self%origin + self%step
      self%probes = -1
   end subroutine next_axis

   subroutine begin_line(self, at_end)
      type(pole_finder), intent(inout) :: self
      real(dp), intent(in) :: at_end(:)

      self%finished = .false.
      self%at_end = at_end
      self%probes = 0
      self%excursion = 0
      self%t = [0.0_dp, 0.5_dp, 1.0_dp]
      self%trial = self%origin + self%t(2)*self%step
   end subroutine begin_line

   !> Take the residuals at the trial point.
   subroutine tell(self, residuals)
      class(pole_finder), intent(inout) :: self
      real(dp), intent(in) :: residuals(:)

      if (self%probes < 0) then
         call begin_line(self, residuals)
         return
      end if
      self%probes = self%probes + 1
      self%found = any(abs(residuals) > blow_up*max(norm(self%at_origin), norm(self%at_end)))
      self%finished = self%found
      if (self%found) return
      if (.not. closes_in(self, residuals)) call next_axis(self)
   end subroutine tell

   !> Whether one row's residual still heads for infinity. If so, the trial is where it gets there.
   logical function closes_in(self, residuals)
      type(pole_finder), intent(inout) :: self
      real(dp), intent(in) :: residuals(:)
      real(dp) :: excursion, ratio, pole

      if (self%probes == 1) then
         self%row = max(1, maxloc(beyond(self%at_origin, residuals, self%at_end), dim=1))
         self%r = [self%at_origin(self%row), 0.0_dp, self%at_end(self%row)]
      end if
      self%r(2) = residuals(self%row)
      excursion = beyond(self%r(1), self%r(2), self%r(3))
      closes_in = excursion > self%excursion .and. self%probes < most_probes
      if (.not. closes_in) return
      self%excursion = excursion
      associate (t => self%t, r => self%r)  ! the pole of a + b/(t - pole) through the three
         ratio = (r(2) - r(1))/(r(3) - r(2))*((t(3) - t(2))/(t(2) - t(1)))
         pole = (t(3) - ratio*t(1))/(1 - ratio)
         if (pole < t(2)) then
            t(3) = t(2)
            r(3) = r(2)
         else
            t(1) = t(2)
            r(1) = r(2)
         end if
         t(2) = pole + near_miss*(merge(t(1), t(3), pole - t(1) < t(3) - pole) - pole)
         closes_in = t(1) < t(2) .and. t(2) < t(3)
         self%trial = self%origin + t(2)*self%step
      end associate
   end function closes_in

   !> How far the middle value lies outside the other two.
   elemental real(dp) function beyond(first, middle, last)
      real(dp), intent(in) :: first, middle, last
      beyond = max(middle - max(first, last), min(first, last) - middle)
   end function beyond

end module srrfit_poles
