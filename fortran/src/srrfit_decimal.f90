!> Doubles as decimals. The place of a digit is its power of ten.
module srrfit_decimal
   use srrfit_base, only: dp, i8, is_finite
   implicit none
   private
   public :: decimal_value, leading_place, round_at, decimal_text, significant_digits

   !> Every decimal of this many digits is the shortest text of its nearest double.
   integer, parameter, public :: max_digits = 15

contains

   !> The double nearest to multiple*10^place.
   elemental real(dp) function decimal_value(multiple, place) result(value)
      integer(i8), intent(in) :: multiple
      integer, intent(in) :: place
      integer :: k, status
      real(dp), parameter :: exact_powers(0:22) = [(10.0_dp**k, k=0, 22)]
      character(len=32) :: text

      if (abs(place) > 22) then
         write (text, "(i0, 'e', i0)") multiple, place
         read (text, *, iostat=status) value
         if (status /= 0) value = sign(huge(value), real(multiple, dp))
      else if (place >= 0) then  ! one correctly rounded operation on two exact numbers
         value = real(multiple, dp)*exact_powers(place)
      else
         value = real(multiple, dp)/exact_powers(-place)
      end if
   end function decimal_value

   !> The place of the first significant digit of a finite x that is not zero.
   elemental integer function leading_place(x)
      real(dp), intent(in) :: x
      leading_place = floor(log10(abs(x)))
   end function leading_place

   !> Round at the digit-th significant digit of width, or further on if the bounds need that.
   !> A value that needs more digits than a double holds comes back as it is.
   elemental real(dp) function round_at(value, width, digit, lower, upper) result(rounded)
      real(dp), intent(in) :: value, width, lower, upper
      integer, intent(in) :: digit
      real(dp) :: multiples
      integer :: place

      if (value /= 0 .and. is_finite(value) .and. width > 0 .and. is_finite(width)) then
         do place = leading_place(width) - digit + 1, &
            max(-307, leading_place(value) - max_digits + 1), -1
            multiples = value/10.0_dp**real(place, dp)
            rounded = decimal_value(nint(multiples, i8), place)
            if (rounded >= lower .and. rounded <= upper) return
         end do
      end if
      rounded = value
   end function round_at

   !> The digits of the shortest decimal that reads back as x, and the place of the first.
   pure subroutine shortest_decimal(x, digits, place)
      real(dp), intent(in) :: x
      character(len=17), intent(out) :: digits
      integer, intent(out) :: place
      character(len=*), parameter :: formats(3) = ["(es21.14e3)", "(es22.15e3)", "(es23.16e3)"]
      character(len=23) :: text
      real(dp) :: back
      integer :: k, status

      do k = 1, 3
         write (text, formats(k)) abs(x)
         read (text, *, iostat=status) back
         if (k == 3 .or. (status == 0 .and. back == abs(x))) exit
      end do
      read (text(k + 17:), *) place
      digits = text(1:1)//text(3:k + 15)
      digits = digits(:verify(trim(digits), "0", back=.true.))
   end subroutine shortest_decimal

   !> 0 has no significant digit, and 1.50e-15 has two.
   elemental integer function significant_digits(x)
      real(dp), intent(in) :: x
      character(len=17) :: digits
      integer :: place

      significant_digits = 0
      if (x == 0 .or. .not. is_finite(x)) return
      call shortest_decimal(x, digits, place)
      significant_digits = len_trim(digits)
   end function significant_digits

   !> The shortest decimal that reads back as x.
   elemental function decimal_text(x) result(text)
      real(dp), intent(in) :: x
      character(len=24) :: text
      character(len=17) :: digits
      integer :: place, n

      text = "0"
      if (x == 0) return
      if (.not. is_finite(x)) then
         write (text, "(g0)") x
         return
      end if
      call shortest_decimal(x, digits, place)
      n = len_trim(digits)
      if (place < -4 .or. place > 15) then
         write (text, "(3a, 'e', sp, i0.2)") digits(1:1), repeat(".", min(1, n - 1)), &
            digits(2:n), place
      else if (place < 0) then
         text = "0."//repeat("0", -place - 1)//digits
      else if (n <= place + 1) then
         text = digits(:n)//repeat("0", place + 1 - n)
      else
         text = digits(:place + 1)//"."//digits(place + 2:)
      end if
      if (x < 0) text = "-"//trim(text)
   end function decimal_text

end module srrfit_decimal
