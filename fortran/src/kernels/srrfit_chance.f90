!> Park and Miller's minimal standard generator, so that a search is the same every time.
module srrfit_chance
   use srrfit_base, only: dp, i8
   implicit none
   private
   public :: chance

   integer(i8), parameter :: multiplier = 48271, modulus = 2147483647

   type :: chance
      integer(i8), private :: state = 1
   contains
      procedure :: pick, uniform, between
   end type chance

contains

   !> From 1 to n.
   integer function pick(self, n)
      class(chance), intent(inout) :: self
      integer, intent(in) :: n

      self%state = mod(multiplier*self%state, modulus)
      pick = 1 + int(mod(self%state/16, int(n, i8)))
   end function pick

   !> Between 0 and 1, and neither.
   real(dp) function uniform(self)
      class(chance), intent(inout) :: self

      self%state = mod(multiplier*self%state, modulus)
      uniform = real(self%state, dp)/modulus
   end function uniform

   !> Between two positive numbers, uniformly in the logarithm.
   real(dp) function between(self, low, high)
      class(chance), intent(inout) :: self
      real(dp), intent(in) :: low, high
      between = low*(high/low)**self%uniform()
   end function between

end module srrfit_chance
