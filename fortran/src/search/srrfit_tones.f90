!> The frequencies that some data may hold, however they are spaced.
module srrfit_tones
   use srrfit_base, only: dp, order_of, pi, is_finite
   implicit none
   private
   public :: tones_in, finest_step

contains

   !> The spacing that sets the highest frequency. Uneven data have no Nyquist limit at their mean
   !> spacing, and are searched up to ten times their mean rate of sampling.
   pure real(dp) function finest_step(x) result(step)
      real(dp), intent(in) :: x(:)
      real(dp), parameter :: beyond_nyquist = 20, rounding = 1e-9_dp

      step = 0
      if (size(x) < 2) return
      associate (sorted => x(order_of(x)))
         associate (gaps => sorted(2:) - sorted(:size(x) - 1), span => sorted(size(x)) - sorted(1))
            if (.not. (span > 0 .and. is_finite(span))) return
            step = max(minval(gaps, gaps > rounding*span), &
                       span/count(gaps > rounding*span)/beyond_nyquist)
         end associate
      end associate
   end function finest_step

   !> The highest peaks of a periodogram, in radians for a unit of x.
   function tones_in(x, misses, weights) result(tones)
      real(dp), intent(in) :: x(:), misses(:), weights(:)
      real(dp), allocatable :: tones(:)
      integer, parameter :: most_tones = 5, steps_a_peak = 5
      real(dp), parameter :: most_work = 3e7_dp
      real(dp), dimension(size(x)) :: re, im, cosine, sine
      real(dp), allocatable :: power(:)
      real(dp) :: step, turned, sums(2)
      integer :: k, i, n

      allocate (tones(0))
      if (.not. finest_step(x) > 0) return
      step = 2*pi/(steps_a_peak*(maxval(x) - minval(x)))
      n = int(min(pi/finest_step(x)/step, most_work/size(x)))
      re = weights*(misses - weights*sum(weights*misses)/sum(weights**2))
      im = 0
      cosine = cos(step*(x - minval(x)))
      sine = sin(step*(x - minval(x)))
      allocate (power(0:n + 1), source=0.0_dp)
      do k = 1, n
         sums = 0
         do i = 1, size(x)
            turned = re(i)*cosine(i) - im(i)*sine(i)
            im(i) = im(i)*cosine(i) + re(i)*sine(i)
            re(i) = turned
            sums = sums + [re(i), im(i)]
         end do
         power(k) = hypot(sums(1), sums(2))
      end do
      power(1:n) = merge(power(1:n), 0.0_dp, power(1:n) >= max(power(:n - 1), power(2:)))
      do k = 1, most_tones
         i = maxloc(power(1:), dim=1)
         if (.not. power(i) > 0) exit
         tones = [tones, i*step]
         power(i) = 0
      end do
   end function tones_in

end module srrfit_tones
