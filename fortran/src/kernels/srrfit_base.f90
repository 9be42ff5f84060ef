!> Kinds, special values, and the intrinsics that Fortran lacks.
!> ieee_arithmetic is avoided: gfortran saves the floating-point state around its every user.
module srrfit_base
   use, intrinsic :: iso_fortran_env, only: int64, real64
   implicit none
   private
   public :: copy, is_finite, norm, indices_of, round_up, integer_text, select_smallest, order_of

   integer, parameter, public :: dp = real64, i8 = int64
   real(dp), parameter, public :: eps = epsilon(1.0_dp)
   real(dp), parameter, public :: pi = acos(-1.0_dp)
   real(dp), parameter, public :: infinity = transfer(9218868437227405312_i8, 1.0_dp)
   real(dp), parameter, public :: nan = transfer(9221120237041090560_i8, 1.0_dp)

   !> A difference of this many rounding errors is still taken for rounding.
   real(dp), parameter, public :: noise_margin = 32
   !> Within this range a sum of squares neither overflows nor loses digits to underflow.
   real(dp), parameter, public :: least_safe_norm = 1e-140_dp, greatest_safe_norm = 1e140_dp

   !> Small fits that go side by side: enough vectors to hide the latency of a sum.
   integer, parameter, public :: lanes = 16

   !> One triangle of this size takes 3.2 GB.
   integer, parameter, public :: max_parameters = 20000

contains

   !> Assigning pointer or strided arrays would go through a temporary, or an element at a time.
   pure subroutine copy(n, from, to)
      integer, intent(in) :: n
      real(dp), intent(in) :: from(n)
      real(dp), intent(out) :: to(n)
      to = from
   end subroutine copy

   !> Neither infinite nor NaN.
   elemental logical function is_finite(x)
      real(dp), intent(in) :: x
      is_finite = abs(x) <= huge(x)
   end function is_finite

   !> The Euclidean norm. It rescales only when the squares leave the range of a double.
   pure real(dp) function norm(x)
      real(dp), intent(in) :: x(:)
      real(dp) :: largest

      norm = sqrt(sum(x**2))
      if (.not. (norm < least_safe_norm .or. norm > greatest_safe_norm) .or. size(x) == 0) return
      largest = maxval(abs(x))
      if (largest > 0 .and. is_finite(largest)) norm = largest*sqrt(sum((x/largest)**2))
   end function norm

   !> The places at which the mask is true.
   pure function indices_of(mask) result(indices)
      logical, intent(in) :: mask(:)
      integer :: indices(count(mask))
      integer :: i, found

      found = 0
      do i = 1, size(mask)
         if (.not. mask(i)) cycle
         found = found + 1
         indices(found) = i
      end do
   end function indices_of

   !> The least multiple that is not below n.
   elemental integer function round_up(n, multiple)
      integer, intent(in) :: n, multiple
      round_up = multiple*((n + multiple - 1)/multiple)
   end function round_up

   !> Its digits, and then blanks.
   pure function integer_text(n) result(text)
      integer(i8), intent(in) :: n
      character(len=20) :: text
      write (text, "(i0)") n
   end function integer_text

   !> Hoare's selection: put the k-th smallest at k, with nothing smaller after it.
   pure subroutine select_smallest(x, k)
      real(dp), intent(inout) :: x(:)
      integer(i8), intent(in) :: k
      integer(i8) :: low, high, i, j
      real(dp) :: pivot

      low = 1
      high = size(x, kind=i8)
      do while (low < high)
         pivot = x(k)
         i = low
         j = high
         do while (i <= j)
            do while (x(i) < pivot)
               i = i + 1
            end do
            do while (pivot < x(j))
               j = j - 1
            end do
            if (i > j) exit
            x([i, j]) = x([j, i])
            i = i + 1
            j = j - 1
         end do
         if (j < k) low = i
         if (k < i) high = j
      end do
   end subroutine select_smallest

   !> The order that sorts x, by merging, with equal values as they were. NaN goes anywhere.
   pure function order_of(x) result(order)
      real(dp), intent(in) :: x(:)
      integer, allocatable :: order(:), merged(:)
      integer :: n, width, low, middle, high, i, j, k

      n = size(x)
      order = [(i, i=1, n)]
      if (.not. any(x(2:) < x(:n - 1))) return
      merged = order
      width = 1
      do while (width < n)
         do low = 1, n, 2*width
            middle = min(low + width, n + 1)
            high = min(middle + width, n + 1)
            i = low
            j = middle
            do k = low, high - 1
               if (j < high .and. (i == middle .or. x(order(min(j, n))) < x(order(min(i, n))))) then
                  merged(k) = order(j)
                  j = j + 1
               else
                  merged(k) = order(i)
                  i = i + 1
               end if
            end do
         end do
         order = merged
         width = 2*width
      end do
   end function order_of

end module srrfit_base
