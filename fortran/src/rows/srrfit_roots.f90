!> The roots of many functions side by side, each within a bracket, by Chandrupatla's method
!> (1997). By reverse communication: evaluate them at probe and tell, until finished.
module srrfit_roots
   use srrfit_base, only: dp, i8, eps, nan, is_finite
   implicit none
   private
   public :: root_finder

   !> After so many steps, every other one halves the count of the numbers in the bracket, which
   !> takes at most 64 of them whatever the size of the root.
   integer, parameter :: usual_steps = 24, most_steps = usual_steps + 2*66
   !> Of the bracket: how far an end moves in, if the function has no value at the end itself.
   real(dp), parameter :: nudge = 1e-15_dp
   integer, parameter :: at_low = 1, at_high = 2, within = 3, found = 4

   !> The newest point, the last one with the other sign, and the one that was dropped.
   type :: bracket
      real(dp) :: a, b, c = 0, fa = 0, fb = 0, fc = 0
      real(dp) :: at_ends = 0  !< the larger size of the function there
      integer :: stage = at_low
      logical :: is_nudged = .false.
   end type bracket

   type :: root_finder
      logical :: finished = .true.
      real(dp), allocatable :: probe(:)  !< in the end the roots, with NaN where there is none
      type(bracket), allocatable, private :: brackets(:)
      integer, private :: steps = 0
   contains
      procedure :: begin, tell
   end type root_finder

contains

   !> The ends may be infinite, and in either order.
   subroutine begin(self, low, high)
      class(root_finder), intent(out) :: self
      real(dp), intent(in) :: low(:), high(:)
      real(dp), parameter :: far = 1e100_dp  ! whose cube is still a number
      integer :: i

      allocate (self%brackets(size(low)))
      do i = 1, size(low)
         self%brackets(i) = bracket(merge(sign(far, low(i)), low(i), abs(low(i)) > huge(far)), &
                                    merge(sign(far, high(i)), high(i), abs(high(i)) > huge(far)))
      end do
      self%probe = self%brackets%a
      self%finished = .false.
   end subroutine begin

   !> Take the functions' values at the probe.
   subroutine tell(self, values)
      class(root_finder), intent(inout) :: self
      real(dp), intent(in) :: values(:)
      integer :: i

      self%steps = self%steps + 1
      self%finished = .true.
      do i = 1, size(self%probe)
         if (self%brackets(i)%stage == found) cycle
         if (values(i) == 0) then
            self%brackets(i)%stage = found
         else if (self%brackets(i)%stage == within) then
            call narrow(self%brackets(i), self%probe(i), values(i), self%steps)
         else
            call take_end(self%brackets(i), self%probe(i), values(i))
         end if
         self%finished = self%finished .and. self%brackets(i)%stage == found
      end do
   end subroutine tell

   pure subroutine take_end(it, x, f)
      type(bracket), intent(inout) :: it
      real(dp), intent(inout) :: x
      real(dp), intent(in) :: f

      if (f /= f .and. .not. it%is_nudged) then
         it%is_nudged = .true.
         associate (other => merge(it%b, it%a, it%stage == at_low))
            x = x + sign(max(4*eps*abs(x), nudge*min(abs(other - x), 1.0_dp)), other - x)
         end associate
      else if (it%stage == at_low) then
         it = bracket(x, it%b, fa=f, stage=at_high)
         x = it%b
      else if (it%fa < 0 .and. f > 0 .or. it%fa > 0 .and. f < 0) then
         it = bracket(it%a, x, fa=it%fa, fb=f, at_ends=max(abs(it%fa), abs(f)), stage=within)
         x = it%a/2 + it%b/2
      else
         it%stage = found
         x = nan
      end if
   end subroutine take_end

   pure subroutine narrow(it, x, f, steps)
      type(bracket), intent(inout) :: it
      real(dp), intent(inout) :: x
      real(dp), intent(in) :: f
      integer, intent(in) :: steps
      real(dp) :: best, least, along, rise, share

      it%c = merge(it%a, it%b, f > 0 .eqv. it%fa > 0)
      it%fc = merge(it%fa, it%fb, f > 0 .eqv. it%fa > 0)
      if (f > 0 .neqv. it%fa > 0) then
         it%b = it%a
         it%fb = it%fa
      end if
      it%a = x
      it%fa = f
      best = merge(it%a, it%b, abs(it%fa) < abs(it%fb))
      least = eps*abs(best) + tiny(best)
      if (.not. abs(it%b - it%a) > 2*least .or. f /= f .or. steps > most_steps) then
         it%stage = found
         x = best
         if (.not. min(abs(it%fa), abs(it%fb)) <= it%at_ends .or. f /= f) x = nan  ! as at a pole
         return
      end if
      along = (it%a - it%b)/(it%c - it%b)
      rise = (it%fa - it%fb)/(it%fc - it%fb)
      share = 0.5_dp
      if (rise**2 < along .and. (1 - rise)**2 < 1 - along) then  ! the inverse parabola is monotonic
         share = it%fa/(it%fb - it%fa)*(it%fc/(it%fb - it%fc)) + &
                 (it%c - it%a)/(it%b - it%a)*(it%fa/(it%fc - it%fa))*(it%fb/(it%fc - it%fb))
      end if
      x = it%a + share*(it%b - it%a)
      if (steps > usual_steps .and. mod(steps, 2) == 0 .or. .not. is_finite(x)) then
         x = middle_number(it%a, it%b)
      end if
      x = max(min(it%a, it%b) + least, min(max(it%a, it%b) - least, x))
   end subroutine narrow

   !> That which has as many numbers between it and a as between it and b.
   pure real(dp) function middle_number(a, b) result(middle)
      real(dp), intent(in) :: a, b

      middle = 0
      if (a < 0 .and. b > 0 .or. a > 0 .and. b < 0) return
      middle = sign(transfer(transfer(abs(a), 0_i8)/2 + transfer(abs(b), 0_i8)/2, a), a + b)
   end function middle_number

end module srrfit_roots
