!> Robust weighting: each scheme is a loss in z = residual/sigma and the weights that minimise it.
module srrfit_robust
   use srrfit_base, only: dp, i8, is_finite, select_smallest
   use srrfit_operations, only: log1p
   implicit none
   private
   public :: weighting, median_scale, fitted_scale, has_too_few_data

   character(len=*), parameter, public :: robust_names(0:3) = &
      [character(len=8) :: "none", "watson", "huber", "bisquare"]
   integer, parameter, public :: robust_none = 0, robust_watson = 1, robust_huber = 2, &
                                 robust_bisquare = 3

   !> Both give 95% efficiency on normal errors.
   real(dp), parameter :: huber_limit = 1.345_dp, bisquare_limit = 4.685_dp

   !> The sums of w, psi^2, psi' and psi'^2, where w is the weight and psi = w z/scale.
   integer, parameter, public :: n_moments = 4

   !> E(w) E(psi^2)/E(psi')^2 for normal errors: the variance of the values, over what a fit with
   !> the final weights would give them.
   real(dp), parameter, public :: variance_factor(0:3) = [1.0_dp, 0.8993_dp, 1.0104_dp, &
                                                          0.9633_dp]

   type :: weighting
      integer :: scheme = robust_none
      real(dp) :: scale = 1  !< of z; Watson's weights trust sigma and leave it at 1
   contains
      procedure :: weight, root_loss, moments, scatter_from
   end type weighting

contains

   !> What multiplies the datum's 1/sigma^2.
   elemental real(dp) function weight(self, z)
      class(weighting), intent(in) :: self
      real(dp), intent(in) :: z

      select case (self%scheme)
      case (robust_watson)
         weight = 1/(1 + z**2/3)
      case (robust_huber)
         weight = huber_limit/max(huber_limit, abs(z)/self%scale)
      case (robust_bisquare)
         weight = (1 - min(1.0_dp, (z/(bisquare_limit*self%scale))**2))**2
      case default
         weight = 1
      end select
   end function weight

   !> The root of the datum's share of the loss; |z| for a small residual.
   elemental real(dp) function root_loss(self, z)
      class(weighting), intent(in) :: self
      real(dp), intent(in) :: z
      real(dp), parameter :: negligible = 1e-8_dp  ! the root of the loss is then |z| to the bit
      real(dp) :: limit, q

      root_loss = abs(z)
      if (.not. is_finite(z)) return
      select case (self%scheme)
      case (robust_watson)
         if (abs(z) > negligible) root_loss = sqrt(3*log1p(z**2/3))
      case (robust_huber)
         limit = huber_limit*self%scale
         if (abs(z) > limit) root_loss = limit*sqrt(2*abs(z)/limit - 1)
      case (robust_bisquare)
         limit = bisquare_limit*self%scale
         q = min(1.0_dp, (z/limit)**2)
         root_loss = min(abs(z), limit)*sqrt(1 - q + q**2/3)
      case default
      end select
   end function root_loss

   !> The sums over these data that the errors need.
   pure function moments(self, z)
      class(weighting), intent(in) :: self
      real(dp), intent(in) :: z(:)
      real(dp) :: moments(n_moments), w(size(z)), slope(size(z))

      w = self%weight(z)
      select case (self%scheme)
      case (robust_watson)
         slope = w*(2*w - 1)
      case (robust_huber)
         slope = merge(1, 0, w == 1)
      case default
         slope = 5*w - 4*sqrt(w)
      end select
      moments = [sum(w), sum((w*(z/self%scale))**2, w > 0), sum(slope), sum(slope**2)]
   end function moments

   !> The standard deviation of z that gives the right errors with variance_factor. This is Huber's
   !> (1981, section 7.6) covariance, with his correction for m parameters in n data.
   pure real(dp) function scatter_from(self, sums, n, m) result(scatter)
      class(weighting), intent(in) :: self
      real(dp), intent(in) :: sums(n_moments), n, m
      real(dp) :: weight, slope, correction

      weight = sums(1)/n
      slope = max(sums(3)/n, weight/4)  ! which a sigma far too small could make negative
      correction = 1 + m/n*max(0.0_dp, sums(4)/n - slope**2)/slope**2
      ! The median scale of few residuals is low, so that too many are clipped: count the degrees
      ! of freedom among the others. Simulated intervals then cover 95% down to a dozen data.
      if (self%scheme /= robust_watson) correction = correction*(n - m)/max(n - m/slope, (n - m)/2)
      scatter = self%scale*correction/slope* &
                sqrt(weight*sums(2)/(n - m)/variance_factor(self%scheme))
   end function scatter_from

   !> The median scale of the residuals of a fit of m parameters. Those can bring m residuals to
   !> zero, and the weights then favour just these, so that the plain median would collapse. So the
   !> smallest are left out: all m where the data are few, and none where they are many. Reorders z.
   real(dp) function fitted_scale(z, m)
      real(dp), intent(inout) :: z(:)
      integer, intent(in) :: m
      integer(i8), parameter :: many = 5  ! data for each parameter: the plain median is then sound
      integer(i8) :: n, left_out

      n = size(z, kind=i8)
      left_out = max(0_i8, min(int(m, i8), (many*m - n + 1)/2, n - 1))
      z = abs(z)
      if (left_out > 0) call select_smallest(z, left_out)
      fitted_scale = median_scale(z(left_out + 1:))
   end function fitted_scale

   !> Whether a scale that comes from the residuals is too uncertain for the errors to hold.
   pure logical function has_too_few_data(scheme, n_data, dof)
      integer, intent(in) :: scheme
      integer(i8), intent(in) :: n_data, dof

      has_too_few_data = scheme >= robust_huber .and. dof == 1 .and. n_data > 0
   end function has_too_few_data

   !> The median of |z|, scaled to estimate the standard deviation of normal errors. Reorders z.
   real(dp) function median_scale(z)
      real(dp), intent(inout) :: z(:)
      real(dp), parameter :: normal_quartile = 0.6744897501960817_dp
      integer(i8) :: n, middle

      z = abs(z)
      n = size(z, kind=i8)
      median_scale = 0
      if (n == 0) return
      middle = (n + 1)/2
      call select_smallest(z, middle)
      median_scale = z(middle)
      if (2*middle == n) median_scale = (median_scale + minval(z(middle + 1:)))/2
      median_scale = median_scale/normal_quartile
   end function median_scale

end module srrfit_robust
