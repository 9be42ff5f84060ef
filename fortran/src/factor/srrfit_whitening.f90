!> Correlated data: dividing by the Cholesky factor of their covariance makes them independent.
module srrfit_whitening
   use srrfit_base, only: dp, eps
   use srrfit_triangle, only: forward_substitute
   implicit none
   private
   public :: cholesky, whiten

contains

   !> Replace a covariance by the upper triangle U with U'U = covariance.
   !> bad_row is 0, or the first row at which it is not positive definite.
   pure subroutine cholesky(matrix, bad_row)
      real(dp), intent(inout), contiguous :: matrix(:, :)
      integer, intent(out) :: bad_row
      real(dp), parameter :: lost = 8*eps  ! of a variance: the rounding errors of the subtraction
      real(dp) :: column(size(matrix, 1)), variance
      integer :: j

      do j = 1, size(matrix, 1)
         column = matrix(:, j)
         call forward_substitute(matrix, column(:j - 1))
         variance = column(j) - sum(column(:j - 1)**2)
         bad_row = j
         if (.not. variance > lost*column(j)) return
         column(j) = sqrt(variance)
         column(j + 1:) = 0
         matrix(:, j) = column
      end do
      bad_row = 0
   end subroutine cholesky

   !> Divide each column by the transpose of a covariance's Cholesky factor.
   pure subroutine whiten(triangle, columns)
      real(dp), intent(in), contiguous :: triangle(:, :)
      real(dp), intent(inout), contiguous :: columns(:, :)
      integer :: j

      do j = 1, size(columns, 2)
         call forward_substitute(triangle, columns(:, j))
      end do
   end subroutine whiten

end module srrfit_whitening
