!> One step of a datum's x toward the nearest point of a curve, where several responses share that
!> x, or a response has no error of its own. All is in units of the errors. With misses r, shifts d
!> and slopes S, the misses at the datum's own x would be e = r + S d, with covariance V + S S'.
!> V is 1 for a response with an error, and else 0. See Boggs, Byrd and Schnabel (1987).
module srrfit_joint_shifts
   use srrfit_base, only: dp
   implicit none
   private
   public :: nearest_shift, whiten_responses

contains

   !> root is the lower Cholesky factor of that covariance, and distances are e whitened by it.
   pure subroutine nearest_shift(misses, slopes, is_exact, shift, root, distances, nearest)
      real(dp), intent(in) :: misses(:), slopes(:, :), shift(:)
      logical, intent(in) :: is_exact(:)
      real(dp), intent(out) :: root(:, :), distances(:), nearest(:)
      real(dp) :: pulls(size(misses))
      integer :: i, j

      root = 0
      do j = 1, size(misses)
         do i = j, size(misses)
            root(i, j) = sum(slopes(i, :)*slopes(j, :)) - sum(root(i, :j - 1)*root(j, :j - 1))
            if (i == j) root(j, j) = sqrt(root(j, j) + merge(0, 1, is_exact(j)))
            if (i > j) root(i, j) = root(i, j)/root(j, j)
         end do
         distances(j) = misses(j) + sum(slopes(j, :)*shift)
      end do
      call whiten_responses(root, distances)
      do j = size(misses), 1, -1
         pulls(j) = (distances(j) - sum(root(j + 1:, j)*pulls(j + 1:)))/root(j, j)
      end do
      do j = 1, size(nearest)
         nearest(j) = sum(pulls*slopes(:, j))
      end do
   end subroutine nearest_shift

   !> Divide a value for each response by that factor.
   pure subroutine whiten_responses(root, values)
      real(dp), intent(in) :: root(:, :)
      real(dp), intent(inout) :: values(:)
      integer :: j

      do j = 1, size(values)
         values(j) = (values(j) - sum(root(j, :j - 1)*values(:j - 1)))/root(j, j)
      end do
   end subroutine whiten_responses

end module srrfit_joint_shifts
