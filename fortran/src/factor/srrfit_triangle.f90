!> Dense upper triangles: folding rows in, taking columns out, and solving.
module srrfit_triangle
   use srrfit_base, only: dp, norm, round_up
   use srrfit_kernels, only: kernel_set, best_kernels, block_rows, make_block
   implicit none
   private
   public :: fold_rows, retriangulate, drop_column, back_substitute, forward_substitute

contains

   !> Fold any rows, each times its scale if that is given, into the triangle r.
   subroutine fold_rows(r, rows, scales)
      real(dp), intent(inout), contiguous :: r(:, :)
      real(dp), intent(in) :: rows(:, :)
      real(dp), intent(in), optional :: scales(:)
      real(dp), allocatable, target :: storage(:)
      real(dp), pointer, contiguous :: block(:, :)
      type(kernel_set) :: kernels
      integer :: m, height, first, n, j

      m = size(r, 1)
      height = max(1, min(size(rows, 1), block_rows(m)))
      kernels = best_kernels()
      call make_block(height, m, storage, block)
      do first = 1, size(rows, 1), height
         n = min(height, size(rows, 1) - first + 1)
         do j = 1, m
            block(:n, j) = rows(first:first + n - 1, j)
            if (present(scales)) block(:n, j) = block(:n, j)*scales(first:first + n - 1)
            block(n + 1:round_up(n, 8), j) = 0
         end do
         call kernels%fold((n + 7)/8, size(block, 1), m, block, r)
      end do
   end subroutine fold_rows

   !> Make r the triangle of these rows.
   subroutine retriangulate(r, rows)
      real(dp), allocatable, intent(inout) :: r(:, :)
      real(dp), intent(in) :: rows(:, :)
      real(dp), allocatable :: fresh(:, :)

      allocate (fresh(size(rows, 2), size(rows, 2)), source=0.0_dp)
      call fold_rows(fresh, rows)
      call move_alloc(fresh, r)
   end subroutine retriangulate

   !> Remove column j of a triangle, and restore its shape by Givens rotations.
   pure subroutine drop_column(r, j, inverse)
      real(dp), allocatable, intent(inout) :: r(:, :)
      integer, intent(in) :: j
      real(dp), allocatable, intent(inout), optional :: inverse(:, :)
      real(dp), allocatable :: smaller(:, :)
      real(dp) :: c(size(r, 1)), s(size(r, 1)), length
      integer :: m, k, i

      m = size(r, 1) - 1
      do k = j, m
         length = norm(r(k:k + 1, k + 1))
         c(k) = 1
         s(k) = 0
         if (length == 0) cycle
         c(k) = r(k, k + 1)/length
         s(k) = r(k + 1, k + 1)/length
         call rotate(c(k), s(k), r(k, k + 1:), r(k + 1, k + 1:))
         r(k + 1, k + 1) = 0
      end do
      allocate (smaller(m, m))
      smaller(:, :j - 1) = r(:m, :j - 1)
      smaller(:, j:) = r(:m, j + 1:)
      call move_alloc(smaller, r)
      if (.not. present(inverse)) return
      do k = j, m - 1
         call rotate(c(k), s(k), inverse(:k + 1, k), inverse(:k + 1, k + 1))
      end do
      allocate (smaller(m - 1, m - 1))
      do i = 1, m - 1
         smaller(:j - 1, i) = inverse(:j - 1, i)
         smaller(j:, i) = inverse(j + 1:, i)
      end do
      call move_alloc(smaller, inverse)
   end subroutine drop_column

   elemental subroutine rotate(c, s, x, y)
      real(dp), intent(in) :: c, s
      real(dp), intent(inout) :: x, y
      real(dp) :: rotated

      rotated = c*x + s*y
      y = c*y - s*x
      x = rotated
   end subroutine rotate

   !> x becomes R^-1 x, for the leading triangle of x's size.
   pure subroutine back_substitute(r, x)
      real(dp), intent(in), contiguous :: r(:, :)
      real(dp), intent(inout), contiguous :: x(:)
      integer :: j

      do j = size(x), 1, -1
         x(j) = x(j)/r(j, j)
         x(:j - 1) = x(:j - 1) - x(j)*r(:j - 1, j)
      end do
   end subroutine back_substitute

   !> x becomes R^-T x.
   pure subroutine forward_substitute(r, x)
      real(dp), intent(in), contiguous :: r(:, :)
      real(dp), intent(inout), contiguous :: x(:)
      integer :: j

      do j = 1, size(x)
         x(j) = (x(j) - dot_product(r(:j - 1, j), x(:j - 1)))/r(j, j)
      end do
   end subroutine forward_substitute

end module srrfit_triangle
