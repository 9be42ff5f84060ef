!> The special functions of formulas that Fortran lacks, and slopes that would cancel if built from
!> the functions. Equation numbers are those of the DLMF.
module srrfit_special
   use srrfit_base, only: dp, eps, pi, nan, infinity, is_finite
   implicit none
   private
   public :: erfcx_slope, digamma, lambert_w, bessel_i, sinc, sinc_slope

   integer, parameter :: most_terms = 100  !< each series and iteration here ends well before

contains

   !> The derivative of erfc_scaled. Its two terms cancel for large x, but not those of 7.9.2.
   elemental real(dp) function erfcx_slope(x) result(slope)
      real(dp), intent(in) :: x
      real(dp), parameter :: large = 5  ! two digits are lost there, and 30 levels give them all
      real(dp) :: tail
      integer :: k

      if (.not. x > large) then
         slope = 2*x*erfc_scaled(x) - 2/sqrt(pi)
         return
      end if
      tail = 0
      do k = 30, 1, -1
         tail = k/(2*(x + tail))
      end do
      slope = -2/sqrt(pi)*tail/(x + tail)
   end function erfcx_slope

   !> The derivative of log_gamma, by 5.5.4, 5.5.2 and 5.11.2.
   elemental real(dp) function digamma(x) result(psi)
      real(dp), intent(in) :: x
      real(dp), parameter :: large = 15  ! where the series is right to the last bit
      real(dp) :: z, q

      psi = 0
      z = x
      if (x <= 0) then
         psi = -pi/tan(pi*(x - anint(x)))
         z = 1 - x
      end if
      do while (z < large)
         psi = psi - 1/z
         z = z + 1
      end do
      q = 1/z**2
      psi = psi + log(z) - 1/(2*z) - &
            q*(1/12.0_dp - q*(1/120.0_dp - q*(1/252.0_dp - q*(1/240.0_dp - q/132))))
   end function digamma

   !> The principal branch of Lambert's W, by Newton's method on its logarithm.
   elemental real(dp) function lambert_w(x) result(w)
      real(dp), intent(in) :: x
      !> 1/e as the sum of two doubles; and how near to -1/e the series 4.13.6 is the answer.
      real(dp), parameter :: branch = 0.36787944117144233_dp, rest = -1.2428753672788363e-17_dp
      real(dp), parameter :: near = 0.01_dp
      real(dp) :: p, before
      integer :: k

      w = x
      if (x == 0 .or. x == infinity) return
      w = nan
      if (.not. x >= -branch) return
      if (x < -branch/2) then
         p = sqrt(2*max(0.0_dp, (x + branch) + rest)/branch)
         w = -1 + p*(1 - p*(1/3.0_dp - p*(11/72.0_dp - p*(43/540.0_dp - &
                                                          p*(769/17280.0_dp - p*221/8505)))))
         if (p < near) return
      else
         w = merge(x/(1 + x), log(1 + x)/2, x < 1)
      end if
      do k = 1, most_terms
         before = w
         w = w/(1 + w)*(1 + log(x/w))
         if (abs(w - before) <= sqrt(eps)*abs(w)*min(1.0_dp, 1 + w)) exit
      end do
   end function lambert_w

   !> The modified Bessel function of order 0, 1 or 2, by 10.25.2 and 10.40.1.
   elemental real(dp) function bessel_i(order, x) result(total)
      integer, intent(in) :: order
      real(dp), intent(in) :: x
      real(dp), parameter :: large = 25  ! where the asymptotic series reaches the last bit
      real(dp) :: term, a
      integer :: k

      a = abs(x)
      term = merge((a/2)**order/max(1, order), 1.0_dp, a < large)
      total = term
      do k = 1, most_terms
         if (a < large) then
            term = term*(a/2)**2/(k*(k + order))
         else
            term = term*((2*k - 1)**2 - 4*order**2)/(8*k*a)
         end if
         total = total + term
         if (.not. abs(term) > eps*total/4) exit
      end do
      if (a >= large) total = merge(total*exp(a/2)/sqrt(2*pi*a)*exp(a/2), a, is_finite(a))
      if (order == 1) total = sign(total, x)
   end function bessel_i

   !> sin(pi x)/(pi x).
   elemental real(dp) function sinc(x)
      real(dp), intent(in) :: x

      sinc = 1
      if (x /= 0) sinc = (1 - 2*modulo(anint(x), 2.0_dp))*sin(pi*(x - anint(x)))/(pi*x)
   end function sinc

   !> Its derivative, by the Taylor series where the two terms cancel.
   elemental real(dp) function sinc_slope(x) result(slope)
      real(dp), intent(in) :: x
      real(dp), parameter :: small = 0.25_dp
      real(dp) :: term
      integer :: k

      if (.not. abs(x) < small) then
         slope = (cos(pi*modulo(x, 2.0_dp)) - sinc(x))/x
         return
      end if
      term = -pi**2*x/3
      slope = term
      do k = 1, 9
         term = -term*(pi*x)**2/(2*k*(2*k + 3))
         slope = slope + term
      end do
   end function sinc_slope

end module srrfit_special
