!> The Student t, F and chi-squared distributions.
module srrfit_distributions
   use srrfit_base, only: dp, i8, eps, pi, nan, infinity
   implicit none
   private
   public :: normal_factor, student_factor, chi2_tail, f_tail

   !> Relative. Newton's method squares its error, so the step after this is below rounding.
   real(dp), parameter :: last_change = 1e-9_dp

contains

   !> The z for which a normal variable lies within +-z with this probability.
   pure real(dp) function normal_factor(confidence) result(z)
      real(dp), intent(in) :: confidence
      real(dp) :: change, density, tail
      integer :: iteration

      z = merge(sqrt(-2*log(1 - confidence)), 0.0_dp, confidence > 0.5_dp)
      do iteration = 1, 50
         density = sqrt(2/pi)*exp(-z**2/2)
         if (confidence > 0.5_dp) then  ! Newton's method on the logarithm of the tail
            tail = erfc(z/sqrt(2.0_dp))
            change = log(tail/(1 - confidence))*tail/density
         else
            change = (confidence - erf(z/sqrt(2.0_dp)))/density
         end if
         z = z + change
         if (abs(change) <= last_change*z) exit
      end do
   end function normal_factor

   !> The same for Student's t with dof degrees of freedom.
   pure real(dp) function student_factor(confidence, dof) result(t)
      real(dp), intent(in) :: confidence
      integer(i8), intent(in) :: dof
      real(dp) :: nu, z, q, terms(5), x, y, peak, density, excess, change
      integer :: iteration

      t = nan
      if (dof < 1) return
      nu = real(dof, dp)
      z = normal_factor(confidence)
      q = z**2
      ! Fisher's expansion in 1/dof is the answer once its last term is below rounding.
      terms = [(q + 1)/4, ((5*q + 16)*q + 3)/96, (((3*q + 19)*q + 17)*q - 15)/384, &
               ((((79*q + 776)*q + 1482)*q - 1920)*q - 945)/92160, &
               (((((27*q + 339)*q + 930)*q - 1782)*q - 765)*q + 17955)/368640]/nu**[1, 2, 3, 4, 5]
      t = z*(1 + sum(terms))
      if (dof > 100 .and. abs(terms(5)) < 1e-14_dp) return
      if (dof < 5) t = z
      peak = exp(log_gamma((nu + 1)/2) - log_gamma(nu/2))/sqrt(nu*pi)
      do iteration = 1, 200
         x = nu/(nu + t**2)
         y = t**2/(nu + t**2)
         density = peak*x**((nu + 1)/2)
         if (x < (nu + 2)/(nu + 5)) then
            excess = 2*density*t/nu*beta_fraction(nu/2, 0.5_dp, x) - (1 - confidence)
         else
            excess = confidence - 2*density*t*beta_fraction(0.5_dp, nu/2, y)
         end if
         change = excess/(2*density)
         t = t + change
         if (abs(change) <= last_change*t) exit
      end do
   end function student_factor

   !> The continued fraction of the incomplete beta function (DLMF 8.17.22), by Lentz's method.
   pure real(dp) function beta_fraction(a, b, x) result(fraction)
      real(dp), intent(in) :: a, b, x
      real(dp) :: numerator, upper, lower
      integer :: n, m

      fraction = 1
      upper = 1
      lower = 0
      do n = 1, 10000
         m = n/2
         if (mod(n, 2) == 0) then
            numerator = m*(b - m)*x/((a + n - 1)*(a + n))
         else
            numerator = -(a + m)*(a + b + m)*x/((a + n - 1)*(a + n))
         end if
         lower = 1/(1 + numerator*lower)
         upper = 1 + numerator/upper
         fraction = fraction/(upper*lower)
         if (abs(upper*lower - 1) <= eps) exit
      end do
   end function beta_fraction

   !> The chance of a ratio of two variances at least this large.
   pure real(dp) function f_tail(ratio, upper_dof, lower_dof) result(tail)
      real(dp), intent(in) :: ratio
      integer(i8), intent(in) :: upper_dof, lower_dof
      real(dp) :: a, b, x, y, front

      tail = nan
      if (min(upper_dof, lower_dof) < 1 .or. .not. ratio >= 0) return
      tail = merge(1, 0, ratio == 0)
      if (ratio == 0 .or. ratio == infinity) return
      a = real(lower_dof, dp)/2
      b = real(upper_dof, dp)/2
      x = a/(a + b*ratio)
      y = b*ratio/(a + b*ratio)
      front = exp(a*log(x) + b*log(y) + log_gamma(a + b) - log_gamma(a) - log_gamma(b))
      if (x < (a + 1)/(a + b + 2)) then
         tail = front*beta_fraction(a, b, x)/a
      else
         tail = 1 - front*beta_fraction(b, a, y)/b
      end if
   end function f_tail

   !> The chance of a chi2 at least this large.
   pure real(dp) function chi2_tail(chi2, dof) result(tail)
      real(dp), intent(in) :: chi2
      integer(i8), intent(in) :: dof
      real(dp) :: a, x, front, term, total, upper, lower, numerator, denominator
      integer :: n

      tail = nan
      if (dof < 1 .or. .not. chi2 >= 0) return
      tail = merge(1, 0, chi2 == 0)
      if (chi2 == 0 .or. chi2 == infinity) return
      a = real(dof, dp)/2
      x = chi2/2
      if (a < 100) then
         front = exp(a*log(x) - x - log_gamma(a))
      else  ! Stirling's series, in which the large terms have cancelled
         front = sqrt(a/(2*pi))*exp(a*(log(x/a) - (x/a - 1)) &
                                    - 1/(12*a) + 1/(360*a**3) - 1/(1260*a**5))
      end if
      if (x < a + 1) then  ! DLMF 8.7.1
         term = 1/a
         total = term
         do n = 1, huge(n) - 1
            term = term*x/(a + n)
            total = total + term
            if (term <= eps*total) exit
         end do
         tail = 1 - front*total
      else  ! Legendre's continued fraction
         total = x + 1 - a
         upper = total
         lower = 0
         do n = 1, 10000000
            numerator = n*(a - n)
            denominator = x + 1 - a + 2*n
            lower = 1/(denominator + numerator*lower)
            upper = denominator + numerator/upper
            total = total*upper*lower
            if (abs(upper*lower - 1) <= 2*eps) exit
         end do
         tail = front/total
      end if
   end function chi2_tail

end module srrfit_distributions
