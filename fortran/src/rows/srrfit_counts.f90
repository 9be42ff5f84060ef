!> Counts. Weights of 1/model make each step one of Fisher's scoring, and the loss is the deviance.
!> Below a floor the variance stays at the floor, so that a model which is not positive has a finite
!> loss that pushes it up. A fit lowers the floor by levels. Successes in trials are two such
!> counts, of successes and of failures. Their y is then a proportion, and their weight the trials.
module srrfit_counts
   use srrfit_base, only: dp, i8, nan, norm
   use srrfit_operations, only: log1p
   use srrfit_robust, only: n_moments
   implicit none
   private
   public :: weigh_counts, deviance_of, variance_of, rough_variance, follows_chi2

   !> The law that the data follow about their model.
   character(len=*), parameter, public :: noise_names(0:2) = &
      [character(len=8) :: "normal", "poisson", "binomial"]
   integer, parameter, public :: normal_law = 0, poisson_law = 1, binomial_law = 2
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
   pure subroutine weigh_counts(law, level, y, weights, values, rows, misfit, model_norm, moments)
      integer, intent(in) :: law, level
      real(dp), intent(in) :: y(:), weights(:)
      real(dp), intent(inout) :: values(:), rows(:, :), moments(n_moments)
      real(dp), intent(out) :: misfit, model_norm
      real(dp) :: scales(size(y)), pull, count, mean, information
      integer :: i, last, side

      last = size(rows, 2)
      misfit = 0
      do i = 1, size(y)
         scales(i) = 0
         rows(i, last) = 0
         if (weights(i) == 0) cycle
         information = 0
         pull = 0
         do side = 1, merge(2, 1, law == binomial_law)
            count = merge(y(i), 1 - y(i), side == 1)*weights(i)
            mean = merge(values(i), 1 - values(i), side == 1)*weights(i)
            if (mean < 0 .and. level > rough_counts) moments(negative) = moments(negative) + 1
            if (level == lifted_counts .and. count == 0) mean = mean - lift
            associate (precision => 1/variance_of(level, count, mean))
               information = information + precision
               pull = pull + merge(count - mean, mean - count, side == 1)*precision
               misfit = misfit + deviance_of(level, count, mean)
               if (count < 0) misfit = nan
               if (level == rough_counts) cycle
               if (mean < floor_of(level, count)) then
                  moments(floored) = moments(floored) + 1
                  if (count > 0) moments(impossible) = moments(impossible) + 1
               end if
               moments(bias) = moments(bias) + merge(0.2_dp*precision, 1 - 0.8_dp*mean, mean > 1)
            end associate
         end do
         scales(i) = sqrt(information)
         rows(i, last) = pull/scales(i)
      end do
      do i = 1, last - 1
         rows(:, i) = rows(:, i)*scales
      end do
      misfit = sqrt(misfit)
      model_norm = norm(merge(values*weights*scales, 0.0_dp, weights /= 0))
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

   !> That of a count, or of the successes in one over sigma trials, as the rough level takes it.
   elemental real(dp) function rough_variance(law, y, sigma) result(variance)
      integer, intent(in) :: law
      real(dp), intent(in) :: y, sigma

      variance = abs(y)/sigma + rough_offset
      if (law == binomial_law) variance = 1/(1/variance + 1/(abs(1 - y)/sigma + rough_offset))
   end function rough_variance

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
