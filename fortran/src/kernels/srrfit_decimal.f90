!> Doubles as decimals. The place of a digit is its power of ten.
module srrfit_decimal
   use srrfit_base, only: dp, i8, infinity, is_finite, integer_text
   implicit none
   private
   public :: decimal_value, leading_place, round_at, decimal_text, short_text, significant_digits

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

      if (abs(place) > 22 .or. abs(multiple) > 2_i8**53) then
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
      character(len=32) :: text
      integer(i8) :: multiple
      integer :: n

      ! Fifteen digits, less their trailing zeros, are the shortest unless x has lost some to
      ! underflow.
      do n = merge(1, max_digits, abs(x) < tiny(x)), 17
         write (text, "(es24."//trim(integer_text(n - 1_i8))//"e3)") abs(x)
         text = adjustl(text)
         read (text(n + 3:), "(i4)") place
         digits = text(1:1)//text(3:n + 1)
         read (digits, "(i17)") multiple
         if (n == 17 .or. decimal_value(multiple, place - n + 1) == abs(x)) exit
         ! Above a power of two the doubles lie twice as far apart, so the next decimal may do.
         if (fraction(abs(x)) == 0.5_dp .and. mod(multiple, 10_i8) < 9) then
            digits = trim(integer_text(multiple + 1))
            if (decimal_value(multiple + 1, place - n + 1) == abs(x)) exit
         end if
      end do
      digits = digits(:verify(trim(digits), "0", back=.true.))
   end subroutine shortest_decimal

   !> For a message: at most this many significant digits.
   pure function short_text(x, digits) result(text)
      real(dp), intent(in) :: x
      integer, intent(in) :: digits
      character(len=:), allocatable :: text
      text = trim(decimal_text(round_at(x, abs(x), digits, -infinity, infinity)))
   end function short_text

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
         text = merge("-inf", "inf ", x < 0)
         if (x /= x) text = "nan"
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
