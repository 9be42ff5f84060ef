!> Which of several equal minima is the physical one, and whether another differs in meaning.
module srrfit_preference
   use srrfit_base, only: dp
   use srrfit_decimal, only: short_text
   use srrfit_draws, only: drawer
   use srrfit_status, only: remark, remark_on
   implicit none
   private
   public :: preference

   type :: preference
      real(dp), allocatable :: given(:), low(:), high(:)
      real(dp), allocatable :: guide(:)  !< values on the branch that is wanted, if any is
      logical, allocatable :: own_start(:)  !< the caller has chosen it
      logical, allocatable :: drawn(:), solved(:)
      logical, allocatable :: cyclic(:)  !< in the argument of a wave, and so with endless images
   contains
      procedure :: blemish_of, tells_apart, twin_warning
   end type preference

contains

   !> What counts against a minimum beside an equal one, most first: leaving the ranges and starts
   !> that were given, a higher frequency, negative widths or rates, and negative amplitudes. Those
   !> give a whole number, to which the distance from the guide adds a fraction.
   real(dp) function blemish_of(self, values, draws) result(blemish)
      class(preference), intent(in) :: self
      real(dp), intent(in) :: values(:)
      type(drawer), intent(inout) :: draws
      real(dp), parameter :: rank = 100  ! so that each reason outweighs those after it
      real(dp), parameter :: octaves = 8  ! steps up to Nyquist's frequency that are told apart
      logical :: signed(size(values))
      integer :: k

      signed = self%drawn
      do k = 1, size(draws%anchors)
         if (draws%anchors(k)%is_phase) signed(draws%anchors(k)%parameter) = .false.
      end do
      associate (outside => max(0.0_dp, self%low - values, values - self%high))
         blemish = sum(outside/max(outside + self%high - self%low, tiny(rank)), self%low < &
            self%high)
      end associate
      blemish = blemish + sum(distance(values, self%given), self%own_start .and. .not. self%solved)
      blemish = rank*anint(rank*blemish) + min(rank - 1, aint(octaves*draws%pace_of(values)))
      blemish = rank*blemish + count(values < 0 .and. signed)
      blemish = rank*blemish + count(values < 0 .and. self%solved)
      if (allocated(self%guide)) blemish = blemish + &
         sum(distance(values, self%guide), self%drawn)/(1 + count(self%drawn))
   end function blemish_of

   elemental real(dp) function distance(one, other)
      real(dp), intent(in) :: one, other
      distance = abs(one - other)/max(abs(one) + abs(other), tiny(one))
   end function distance

   !> Whether two points with the same curve differ by more than the order of terms, signs, phases,
   !> and a share that has become the rest. margins are what a rough fit leaves open.
   pure logical function tells_apart(self, one, other, margins)
      class(preference), intent(in) :: self
      real(dp), intent(in) :: one(:), other(:), margins(:)
      integer :: j

      tells_apart = .false.
      do j = 1, size(one)
         if (self%cyclic(j) .or. any(abs(one(j) + other(j) - [1, 100]) <= margins(j))) cycle
         tells_apart = tells_apart .or. all(abs(abs(one(j)) - abs(other)) > margins(j))
      end do
   end function tells_apart

   !> It shows both sets of values, for the parameters in which they differ.
   type(remark) function twin_warning(self, values, twin) result(made)
      class(preference), intent(in) :: self
      real(dp), intent(in) :: values(:), twin(:)
      real(dp), parameter :: noticeable = 0.005_dp
      logical :: differs(size(values))

      differs = distance(values, twin) > noticeable .and. (self%drawn .or. self%solved)
      made = remark_on("the very same curve results if @ are "//listed(twin)//" in place of "// &
                       listed(values)//"; the data cannot choose, so give a start or "// &
                       "bounds for one of them")
      made%concerned = differs
      made%code = "twin_minimum"

   contains

      function listed(numbers) result(text)
         real(dp), intent(in) :: numbers(:)
         character(len=:), allocatable :: text
         integer :: j

         text = ""
         do j = 1, size(numbers)
            if (differs(j)) text = text//", "//short_text(numbers(j), 3)
         end do
         text = text(min(3, len(text) + 1):)
      end function listed

   end function twin_warning

end module srrfit_preference
