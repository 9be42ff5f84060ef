!> Which parameters the rows determine, and the inverse of the triangle that remains.
module srrfit_rank
   use srrfit_base, only: dp, eps, noise_margin, least_safe_norm, greatest_safe_norm, norm, &
                          indices_of
   use srrfit_factor, only: triangular_factor, drop_column, back_substitute
   use srrfit_kernels, only: kernel_set, best_kernels
   implicit none
   private
   public :: resolved_factor, resolve, row_norms

   type :: resolved_factor
      type(triangular_factor) :: factor  !< of full rank: dependent columns are held
      integer, allocatable :: kept(:)  !< the original place of each of its columns
      real(dp), allocatable :: inverse(:, :)  !< of R
      real(dp), allocatable :: norms(:)  !< of the columns of R
      real(dp), allocatable :: spreads(:)  !< norms of the rows of the inverse: sqrt(V(j, j))
      real(dp), allocatable :: null_space(:, :)  !< directions along which the model does not change
   end type resolved_factor

contains

   !> noise is the relative error of the columns, where that is more than rounding.
   subroutine resolve(factor, noise, resolved)
      type(triangular_factor), intent(in) :: factor
      real(dp), intent(in) :: noise
      type(resolved_factor), intent(out) :: resolved
      real(dp) :: tolerance
      logical :: independent(factor%n_columns())
      integer :: j

      ! Rounding errors add up as a random walk over the rows.
      tolerance = max(noise, eps*(noise_margin + sqrt(real(factor%n_rows, dp))/2))
      independent = .true.
      call invert_without(factor, independent, resolved)
      if (all(resolved%spreads*resolved%norms*tolerance < 1)) then
         allocate (resolved%null_space(size(independent), 0))
         return
      end if
      if (allocated(factor%unweighted)) then
         call find_dependent(factor%unweighted, tolerance, independent, resolved%null_space)
         call invert_without(factor, independent, resolved)
         if (all([(resolved%factor%r(j, j) /= 0, j=1, size(resolved%kept))])) return
      end if
      call find_dependent(factor%r, tolerance, independent, resolved%null_space)
      call invert_without(factor, independent, resolved)
   end subroutine resolve

   subroutine invert_without(factor, independent, resolved)
      type(triangular_factor), intent(in) :: factor
      logical, intent(in) :: independent(:)
      type(resolved_factor), intent(inout) :: resolved
      type(kernel_set) :: kernels
      integer :: m

      resolved%kept = indices_of(independent)
      m = size(resolved%kept)
      resolved%factor = factor
      if (m < size(independent)) call resolved%factor%keep(resolved%kept)
      if (allocated(resolved%inverse)) deallocate (resolved%inverse)
      allocate (resolved%inverse(m, m))
      kernels = best_kernels()
      call kernels%invert(m, m + 1, resolved%factor%r, resolved%inverse)
      resolved%norms = resolved%factor%column_norms()
      resolved%spreads = row_norms(resolved%inverse)
   end subroutine invert_without

   !> Take the columns in turn, each scaled to unit length, and set aside any that the earlier ones
   !> reproduce. The combination that does so is a null vector.
   subroutine find_dependent(triangle, tolerance, independent, null_space)
      real(dp), intent(in) :: triangle(:, :), tolerance
      logical, intent(out) :: independent(:)
      real(dp), allocatable, intent(out) :: null_space(:, :)
      real(dp), parameter :: largest_error = 1e-3_dp  ! of a null vector: a larger part is real
      real(dp), allocatable :: r(:, :), vectors(:, :)
      real(dp), dimension(size(independent)) :: norms, x, variance
      real(dp) :: length
      integer :: kept(size(independent)), j, k, n_null

      allocate (r, source=triangle)
      allocate (vectors(size(independent), size(independent)), source=0.0_dp)
      do j = 1, size(independent)
         norms(j) = norm(r(:j, j))
         if (norms(j) == 0) norms(j) = 1
         r(:j, j) = r(:j, j)/norms(j)
      end do
      variance = 0
      k = 0
      n_null = 0
      do j = 1, size(independent)
         kept(k + 1) = j
         x(:k) = -r(:k, k + 1)
         call back_substitute(r, x(:k))
         x(k + 1) = 1
         length = norm(x(:k + 1))
         independent(j) = abs(r(k + 1, k + 1)) > tolerance*length
         if (independent(j)) then
            k = k + 1
            variance(:k) = variance(:k) + (x(:k)/r(k, k))**2
         else
            ! A part as small as its own rounding error does not make a parameter undetermined.
            where (abs(x(:k)) < min(largest_error, 4*tolerance*sqrt(variance(:k)))*length) x(:k) = 0
            n_null = n_null + 1
            vectors(kept(:k + 1), n_null) = x(:k + 1)/norms(kept(:k + 1))
            call drop_column(r, k + 1)
         end if
      end do
      null_space = vectors(:, :n_null)
   end subroutine find_dependent

   !> The Euclidean norm of each row.
   pure function row_norms(matrix) result(norms)
      real(dp), intent(in), contiguous :: matrix(:, :)
      real(dp) :: norms(size(matrix, 1))
      integer :: j

      norms = 0
      do j = 1, size(matrix, 2)
         norms = norms + matrix(:, j)**2
      end do
      norms = sqrt(norms)
      do j = 1, size(norms)
         if (norms(j) < least_safe_norm .or. norms(j) > greatest_safe_norm) norms(j) = &
            norm(matrix(j, :))
      end do
   end function row_norms

end module srrfit_rank
