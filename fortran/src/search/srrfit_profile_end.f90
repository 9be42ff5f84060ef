!> Finding one end of a profile interval, by reverse communication: refit with the parameter held at
!> trial, and tell the level there, which is the root of the rise in chi2 in units of its limit.
module srrfit_profile_end
   use srrfit_base, only: dp, is_finite
   implicit none
   private
   public :: profile_end

   character(len=*), parameter, public :: end_names(0:2) = &
      [character(len=6) :: "closed", "open", "bound"]
   integer, parameter, public :: unfinished = -1, closed = 0, open_ended = 1, at_bound = 2
   integer, parameter :: rescaling = 1, walking_out = 2, closing_in = 3

   real(dp), parameter :: first_step = 0.01_dp  !< of the value, with no uncertainty to go by
   !> Steps grow by the first; but at first by the second, if the level is already above the third.
   real(dp), parameter :: growth = 2.5_dp, last_stretch = 1.2_dp, nearly = 0.9_dp
   integer, parameter :: steps_out = 22  !< an open end is then 5e8 steps away
   !> Levels that show a step to be in the wrong units, and the factor that corrects it.
   real(dp), parameter :: flat = 1e-4_dp, steep = 1e3_dp, units = 1e3_dp
   real(dp), parameter :: retreat = 1e-2_dp  !< of a first step that was steep
   real(dp), parameter :: straight_up_to = 10  !< a level from which interpolation still helps
   !> As good as the refits allow.
   real(dp), parameter :: level_error = 1e-7_dp, place_error = 1e-9_dp
   integer, parameter :: most_trials = 200

   type :: profile_end
      integer :: kind = unfinished
      real(dp) :: trial = 0  !< in the end, the end
      real(dp), private :: value = 0, step = 0, bound = 0
      real(dp), private :: inside = 0, inner = 0, outside = 0, outer = 0
      integer, private :: stage = walking_out, trials = 0
   contains
      procedure :: begin, tell
   end type profile_end

contains

   !> Look between the value and this bound. width is the uncertainty, or NaN on a bound.
   subroutine begin(self, value, width, bound)
      class(profile_end), intent(out) :: self
      real(dp), intent(in) :: value, width, bound

      self%value = value
      self%inside = value
      self%bound = bound
      self%step = width
      if (.not. (width > 0 .and. is_finite(width))) then
         self%step = first_step*merge(abs(value), 1.0_dp, value /= 0)
      end if
      self%step = sign(self%step, bound - value)
      if (width /= width) self%stage = rescaling  ! a value on a bound says nothing of the units
      call propose(self)
   end subroutine begin

   !> Take the level at the trial. NaN, as outside the model's domain, makes the edge a bound.
   subroutine tell(self, level)
      class(profile_end), intent(inout) :: self
      real(dp), intent(in) :: level

      if (self%stage == rescaling) then
         if (level < flat) self%step = units*self%step
         if (.not. level < flat) self%stage = walking_out
      else if (self%stage == closing_in .and. abs(level - 1) < level_error) then
         self%kind = closed
         return
      else if (level < 1) then
         self%inside = self%trial
         self%inner = level
         self%step = self%step*merge(last_stretch, growth, level > nearly .and. self%trials < 3)
         self%trials = self%trials + 1
      else
         self%outside = self%trial
         self%outer = level
         self%trials = merge(self%trials + 1, 0, self%stage == closing_in)
         self%stage = closing_in
      end if
      call propose(self)
   end subroutine tell

   subroutine propose(self)
      type(profile_end), intent(inout) :: self
      real(dp) :: share

      if (self%stage == rescaling .and. .not. abs(units*self%step) < abs(self%bound - &
                                                                         self%value)) then
         self%stage = walking_out
      end if
      if (self%stage /= closing_in) then
         self%trial = self%value + self%step
         if ((self%trial > self%bound) .eqv. (self%step > 0)) self%trial = self%bound
         if (self%inside /= self%bound .and. self%trials < steps_out) return
         self%trial = self%bound
         self%kind = merge(at_bound, open_ended, is_finite(self%bound))
         return
      end if
      share = 0.5_dp  ! every third time, so that the bracket shrinks from both sides
      if (self%outer < straight_up_to .and. mod(self%trials, 3) < 2) then
         share = (1 - self%inner)/(self%outer - self%inner)
      end if
      if (self%inside == self%value .and. self%outer > steep) share = retreat
      self%trial = self%inside + share*(self%outside - self%inside)
      if (self%trial /= self%inside .and. self%trial /= self%outside .and. &
          .not. abs(self%outside - self%inside) < place_error*abs(self%inside - self%value) .and. &
          self%trials < most_trials) return
      self%kind = merge(at_bound, closed, self%outer /= self%outer)
      if (self%kind == at_bound) self%trial = self%inside
   end subroutine propose

end module srrfit_profile_end
