!> Counts. Weights of 1/model make each step one of Fisher's scoring, and the loss is the deviance.
!> Below a floor the variance stays at the floor, so that a model which is not positive has a finite
!> loss that pushes it up. A fit lowers the floor by levels.
module srrfit_counts
   use srrfit_base, only: dp, i8, nan, norm
   use srrfit_operations, only: log1p
   use srrfit_robust, only: n_moments
   implicit none
   private
   public :: weigh_counts, deviance_of, variance_of, follows_chi2

   !> The law that the data follow about their model.
   character(len=*), parameter, public :: noise_names(0:1) = &
      [character(len=7) :: "normal", "poisson"]
   integer, parameter, public :: normal_law = 0, poisson_law = 1
   !> The rough level is least squares with the variance of the data. The lifted one holds the model
   !> a little above zero where there is no count.
   integer, parameter, public :: no_counts = 0, rough_counts = 1, exact_counts = 4, &
      lifted_counts = 5
   !> Places among a sweep's moments: rows below the floor, below zero, and with a count that the
   !> model rules out; and how far the deviance's mean may be from chi2's.
   integer, parameter, public :: floored = 1, negative = 2, impossible = 3, bias = 4

   real(dp), parameter :: floor_if_empty(2:5) = [0.1_dp, 1e-4_dp, 1e-10_dp, 1e-12_dp]
   real(dp), parameter :: floor_if_counted(2:5) = [0.1_dp, 1e-4_dp, 1e-200_dp, 1e-200_dp]
   real(dp), parameter :: lift = 1e-9_dp
   !> Added to a count for its rough variance, so that low counts do not get most of the weight.
   real(dp), parameter :: rough_offset = 3

contains

   !> Weigh rows of derivatives, and put the weighted residuals in their last column. The model's
   !> values become the residuals. misfit is the root of the deviance.
   pure subroutine weigh_counts(level, y, weights, values, rows, misfit, model_norm, moments)
      integer, intent(in) :: level
      real(dp), intent(in) :: y(:), weights(:)
      real(dp), intent(inout) :: values(:), rows(:, :), moments(n_moments)
      real(dp), intent(out) :: misfit, model_norm
      real(dp) :: scales(size(y)), mean
      integer :: i, last

      last = size(rows, 2)
      misfit = 0
      do i = 1, size(y)
         mean = values(i) - merge(lift, 0.0_dp, level == lifted_counts .and. y(i) == 0)
         scales(i) = 0
         rows(i, last) = 0
         if (weights(i) == 0) cycle
         scales(i) = 1/sqrt(variance_of(level, y(i), mean))
         rows(i, last) = (y(i) - mean)*scales(i)
         misfit = misfit + deviance_of(level, y(i), mean)
         if (y(i) < 0) misfit = nan
         if (level == rough_counts) cycle
         if (mean < floor_of(level, y(i))) then
            moments(floored) = moments(floored) + 1
            if (values(i) < 0) moments(negative) = moments(negative) + 1
            if (y(i) > 0) moments(impossible) = moments(impossible) + 1
         end if
         moments(bias) = moments(bias) + merge(0.2_dp*scales(i)**2, 1 - 0.8_dp*mean, mean > 1)
      end do
      do i = 1, last - 1
         rows(:, i) = rows(:, i)*scales
      end do
      misfit = sqrt(misfit)
      model_norm = norm(merge(values*scales, 0.0_dp, weights /= 0))
      values = y - values
   end subroutine weigh_counts

   elemental real(dp) function floor_of(level, y)
      integer, intent(in) :: level
      real(dp), intent(in) :: y
      floor_of = merge(floor_if_counted(level), floor_if_empty(level), y > 0)
   end function floor_of

   !> What a datum is weighed by.
   elemental real(dp) function variance_of(level, y, mean)
      integer, intent(in) :: level
      real(dp), intent(in) :: y, mean

      variance_of = y + rough_offset
      if (level > rough_counts) variance_of = max(mean, floor_of(level, y))
   end function variance_of

   !> A datum's share of the loss.
   elemental real(dp) function deviance_of(level, y, mean) result(deviance)
      integer, intent(in) :: level
      real(dp), intent(in) :: y, mean
      real(dp) :: variance

      variance = variance_of(level, y, mean)
      if (level == rough_counts) then
         deviance = (y - mean)**2/variance
         return
      end if
      deviance = variance - y
      if (y > variance/2) then
         deviance = deviance + y*log1p((y - variance)/variance)
      else if (y > 0) then
         deviance = deviance + y*log(y/variance)
      end if
      deviance = 2*abs(deviance) + (variance - mean)/variance*(2*y - mean - variance)
      if (deviance < 0) deviance = 0
   end function deviance_of

   !> Whether the counts are high enough for the deviance of so many data to follow chi2.
   pure logical function follows_chi2(moments, n)
      real(dp), intent(in) :: moments(n_moments)
      integer(i8), intent(in) :: n
      real(dp), parameter :: tolerable = 0.3_dp  ! in chi2's standard deviations
      follows_chi2 = moments(bias) < tolerable*sqrt(2*real(n, dp))
   end function follows_chi2

end module srrfit_counts
