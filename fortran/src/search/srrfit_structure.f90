!> Whether residuals plainly follow x, as they do where a model has missed something.
module srrfit_structure
   use srrfit_base, only: dp, i8, is_finite, norm, select_smallest
   use srrfit_robust, only: median_scale
   implicit none
   private
   public :: structure_in, spikes_in, is_far_above

   !> In the residuals' rms: so that a lone outlier is no structure.
   real(dp), parameter :: clip = 2.5_dp
   !> Scores that noise reaches about once in 10,000 fits: of the correlation between neighbours,
   !> and of the sum over any window.
   real(dp), parameter :: neighbours_limit = 3.5_dp, window_limit = 5.5_dp
   !> Many data show any slight misfit. Plain is a correlation, or a window's mean, above these.
   real(dp), parameter :: plain_correlation = 0.2_dp, plain_mean = 0.5_dp

contains

   !> For residuals in the order of x: above 1 if the structure is plain.
   pure real(dp) function structure_in(residuals) result(score)
      real(dp), intent(in) :: residuals(:)
      real(dp), allocatable :: z(:)
      real(dp) :: rms, width
      integer(i8) :: n

      score = 0
      n = size(residuals, kind=i8)
      rms = norm(residuals)/sqrt(real(max(1_i8, n), dp))
      if (.not. (rms > 0 .and. is_finite(rms))) return
      z = max(-clip, min(clip, residuals/rms))
      score = dot_product(z(2:), z(:n - 1))/dot_product(z, z) &
              /max(plain_correlation, neighbours_limit/sqrt(real(n + 3, dp)))
      width = 1
      do while (n >= 4)  ! windows of twice the width, which overlap by half
         n = n/2
         z(:n) = z(1:2*n:2) + z(2:2*n:2)
         width = 2*width
         score = max(score, maxval(abs(z(2:n) + z(:n - 1))) &
                     /max(window_limit*sqrt(2*width), plain_mean*2*width))
      end do
   end function structure_in

   !> Whether chi2 is beyond what chance, or a sigma that is a little too small, would give.
   pure logical function is_far_above(chi2, dof)
      real(dp), intent(in) :: chi2, dof
      is_far_above = dof > 0 .and. chi2 > max(1.8_dp*dof, dof + 6*sqrt(2*dof) + 10)
   end function is_far_above

   !> For data in the order of x: those far from the median of their neighbours.
   function spikes_in(y, sigma) result(spikes)
      real(dp), intent(in) :: y(:), sigma(:)
      logical :: spikes(size(y))
      real(dp), parameter :: far = 6  ! times the scatter between neighbours: never noise
      integer, parameter :: window = 5  ! whose median two outliers cannot move
      real(dp), allocatable :: steps(:)
      real(dp) :: near(window), limit
      integer :: i, first

      spikes = .false.
      if (size(y) < 2*window) return
      steps = (y(2:) - y(:size(y) - 1))/hypot(sigma(2:), sigma(:size(y) - 1))
      limit = far*median_scale(steps)
      do i = 1, size(y)
         first = max(1, min(i - 2, size(y) - window + 1))
         near = y(first:first + window - 1)
         call select_smallest(near, 3_i8)
         spikes(i) = abs(y(i) - near(3)) > limit*sigma(i) .and. limit > 0
      end do
   end function spikes_in

end module srrfit_structure
