!> Searches along one parameter at a time, which need no derivatives. Each proposes a trial point,
!> is told the loss there, and ends with the best point that it met.
module srrfit_axis_search
   use srrfit_base, only: dp, is_finite
   implicit none
   private
   public :: axis_search

   !> Mildest first, and never across zero, where many models are undefined.
   real(dp), parameter :: revival_factors(*) = [0.3_dp, 3.0_dp, 0.1_dp, 10.0_dp, 0.03_dp, 1e-2_dp, &
                                                1e2_dp, 1e-3_dp, 1e3_dp, 1e-4_dp, 1e-5_dp, 1e5_dp, &
                                                1e-7_dp, 1e7_dp, 1e-9_dp, 1e9_dp, 1e-11_dp, &
                                                1e-13_dp]

   real(dp), parameter :: revived = 0.999_dp  !< of the loss: a fall that is no accident
   !> The grid's spacing: at first and at least, in the value; its fastest narrowing; and how many
   !> spacings a parabola is trusted for.
   real(dp), parameter :: first_width = 0.1_dp, least_width = 1e-9_dp, narrowing = 0.3_dp, &
                          longest_move = 8

   type :: axis_search
      logical :: reviving = .false., finished = .false.
      real(dp), allocatable :: best(:), trial(:), lower(:), upper(:)
      real(dp), allocatable :: farthest(:)  !< if set, revival keeps each magnitude below this
      real(dp) :: best_loss = 0
      integer, allocatable :: axes(:)
      integer :: axis = 0, probes = 0
      real(dp), allocatable :: widths(:)  !< the grid's spacing for each parameter
      real(dp) :: places(3) = 0, squares(3) = 0  !< three points on the current line, with loss^2
   contains
      procedure :: begin, tell
   end type axis_search

contains

   !> One round of the grid search along these axes; or, when reviving, a search for values at which
   !> parameters that have no effect regain one.
   subroutine begin(self, reviving, axes, values, loss, lower, upper)
      class(axis_search), intent(inout) :: self
      logical, intent(in) :: reviving
      integer, intent(in) :: axes(:)
      real(dp), intent(in) :: values(:), loss, lower(:), upper(:)

      self%reviving = reviving
      self%axes = axes
      self%best = values
      self%best_loss = loss
      self%lower = lower
      self%upper = upper
      if (.not. allocated(self%widths)) self%widths = first_width*merge(abs(values), 1.0_dp, &
                                                                        values /= 0)
      self%axis = 1
      self%probes = 0
      call propose(self)
   end subroutine begin

   !> Take the loss at the trial point.
   subroutine tell(self, loss)
      class(axis_search), intent(inout) :: self
      real(dp), intent(in) :: loss
      logical :: better, line_done
      integer :: j

      j = self%axes(self%axis)
      better = loss < self%best_loss*merge(revived, 1.0_dp, self%reviving)
      if (self%reviving) then
         line_done = better .or. self%probes == size(revival_factors)
      else
         line_done = self%probes == 3
         if (line_done) then
            self%widths(j) = max(abs(merge(self%trial(j), self%best(j), better) - self%places(1)), &
                                 narrowing*self%widths(j), least_width*abs(self%best(j)))
         else
            self%places(self%probes + 1) = self%trial(j)
            self%squares(self%probes + 1) = loss**2
         end if
      end if
      if (better) then
         self%best = self%trial
         self%best_loss = loss
      end if
      if (line_done) then
         self%axis = self%axis + 1
         self%probes = 0
      end if
      call propose(self)
   end subroutine tell

   subroutine propose(self)
      type(axis_search), intent(inout) :: self
      real(dp) :: value
      integer :: j

      self%finished = self%axis > size(self%axes)
      if (self%finished) return
      j = self%axes(self%axis)
      self%probes = self%probes + 1
      if (self%reviving) then
         value = merge(self%best(j), 1.0_dp, self%best(j) /= 0)*revival_factors(self%probes)
         if (allocated(self%farthest)) value = sign(min(abs(value), self%farthest(j)), value)
      else if (self%probes == 1) then
         self%places(1) = self%best(j)
         self%squares(1) = self%best_loss**2
         value = self%best(j) + self%widths(j)
      else if (self%probes == 2) then
         value = self%places(1) + merge(3, -1, self%best(j) /= self%places(1))*self%widths(j)
      else
         value = parabola_minimum(self%places, self%squares, self%best(j), &
                                  longest_move*self%widths(j))
      end if
      self%trial = self%best
      self%trial(j) = max(self%lower(j), min(self%upper(j), value))
   end subroutine propose

   !> The lowest point of the parabola through three points, no further than limit from best.
   pure real(dp) function parabola_minimum(x, y, best, limit) result(lowest)
      real(dp), intent(in) :: x(3), y(3), best, limit
      real(dp) :: slope, bend

      slope = (y(2) - y(1))/(x(2) - x(1))
      bend = ((y(3) - y(1))/(x(3) - x(1)) - slope)/(x(3) - x(2))
      lowest = best + (best - x(1))
      if (bend > 0 .and. is_finite(bend)) lowest = (x(1) + x(2))/2 - slope/(2*bend)
      lowest = max(best - limit, min(best + limit, lowest))
   end function parabola_minimum

end module srrfit_axis_search
