!> The factor: the triangle that the weighted rows [J | r]/sigma of a fit reduce to.
!> For m parameters, chi2 after a step d is |z - R d|^2 + rest^2, and r holds [R z; 0 rest].
module srrfit_factor
   use srrfit_base, only: dp, i8, infinity, is_finite, norm, round_up
   use srrfit_kernels, only: kernel_set, best_kernels, block_rows, make_block
   implicit none
   private
   public :: triangular_factor, fold_rows, drop_column, back_substitute, forward_substitute

   type :: triangular_factor
      real(dp), allocatable :: r(:, :)
      integer(i8) :: n_rows = 0
      real(dp) :: lightest = infinity, heaviest = 0  !< range of the weights 1/sigma
      !> Very unequal weights make a sound triangle look singular. Rank does not depend on weights,
      !> so once their range passes stiff_ratio the unweighted rows are reduced too, to judge it on.
      real(dp), allocatable :: unweighted(:, :)
      real(dp) :: stiff_ratio = 1e4_dp  !< costs a sound triangle four digits at most
   contains
      procedure :: reset, n_columns, add_block, absorb, add_prior
      procedure :: step, rest, total, column_norms, times, is_sound
      procedure :: shift, hold, keep, transform, move_to
   end type triangular_factor

contains

   !> Make this the factor of no rows.
   subroutine reset(self, n_columns)
      class(triangular_factor), intent(inout) :: self
      integer, intent(in) :: n_columns

      if (allocated(self%r)) deallocate (self%r)
      if (allocated(self%unweighted)) deallocate (self%unweighted)
      allocate (self%r(n_columns + 1, n_columns + 1), source=0.0_dp)
      self%n_rows = 0
      self%lightest = infinity
      self%heaviest = 0
   end subroutine reset

   !> Hand the triangles to another factor without copying them.
   subroutine move_to(self, other)
      class(triangular_factor), intent(inout) :: self
      type(triangular_factor), intent(out) :: other

      call move_alloc(self%r, other%r)
      call move_alloc(self%unweighted, other%unweighted)
      other%n_rows = self%n_rows
      other%lightest = self%lightest
      other%heaviest = self%heaviest
      other%stiff_ratio = self%stiff_ratio
   end subroutine move_to

   !> The parameters, without the residuals' column.
   pure integer function n_columns(self)
      class(triangular_factor), intent(in) :: self
      n_columns = size(self%r, 1) - 1
   end function n_columns

   !> Fold in the first size(weights) rows of a weighted block, which is destroyed.
   subroutine add_block(self, block, weights, lightest, heaviest, used)
      class(triangular_factor), intent(inout) :: self
      real(dp), intent(inout), contiguous :: block(:, :)
      real(dp), intent(in) :: weights(:), lightest, heaviest
      integer, intent(in) :: used
      type(kernel_set) :: kernels
      integer :: n, m

      n = size(weights)
      m = size(self%r, 1)
      call widen_range(self, lightest, heaviest, .false.)
      if (allocated(self%unweighted)) then
         call fold_rows(self%unweighted, block(:n, :m), 1/max(weights, tiny(weights)))
      end if
      block(n + 1:round_up(n, 8), :) = 0
      kernels = best_kernels()
      call kernels%fold((n + 7)/8, size(block, 1), m, block, self%r)
      self%n_rows = self%n_rows + used
   end subroutine add_block

   !> Merge the rows of another factor into this one.
   subroutine absorb(self, other)
      class(triangular_factor), intent(inout) :: self
      type(triangular_factor), intent(in) :: other

      call widen_range(self, other%lightest, other%heaviest, allocated(other%unweighted))
      if (allocated(other%unweighted)) then
         call fold_rows(self%unweighted, other%unweighted)
      else if (allocated(self%unweighted) .and. other%heaviest > 0) then
         call fold_rows(self%unweighted, other%r/other%heaviest)
      end if
      if (self%n_rows == 0 .and. all(self%r == 0)) then
         self%r = other%r
      else
         call fold_rows(self%r, other%r)
      end if
      self%n_rows = self%n_rows + other%n_rows
   end subroutine absorb

   subroutine widen_range(self, lightest, heaviest, stiff)
      type(triangular_factor), intent(inout) :: self
      real(dp), intent(in) :: lightest, heaviest
      logical, intent(in) :: stiff

      self%lightest = min(self%lightest, lightest)
      if (stiff .or. max(self%heaviest, heaviest)/self%lightest > self%stiff_ratio) then
         ! The rows so far have similar weights, so their triangle can stand in for them.
         if (.not. allocated(self%unweighted)) then
            self%unweighted = self%r/max(self%heaviest, tiny(1.0_dp))
         end if
      end if
      self%heaviest = max(self%heaviest, heaviest)
   end subroutine widen_range

   !> Add one datum for each finite width: that parameter should move by its offset.
   subroutine add_prior(self, offsets, widths)
      class(triangular_factor), intent(inout) :: self
      real(dp), intent(in) :: offsets(:), widths(:)
      real(dp) :: rows(count(is_finite(widths)), size(widths) + 1), &
         plain(size(rows, 1), size(rows, 2))
      integer :: i, j

      rows = 0
      plain = 0
      i = 0
      do j = 1, size(widths)
         if (.not. is_finite(widths(j))) cycle
         i = i + 1
         rows(i, j) = 1/widths(j)
         rows(i, size(rows, 2)) = offsets(j)/widths(j)
         if (allocated(self%unweighted)) then
            plain(i, j) = max(norm(self%unweighted(:j, j)), tiny(1.0_dp))
         end if
      end do
      call fold_rows(self%r, rows)
      if (allocated(self%unweighted)) call fold_rows(self%unweighted, plain)
   end subroutine add_prior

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

   !> The step to the least-squares solution.
   pure function step(self)
      class(triangular_factor), intent(in) :: self
      real(dp) :: step(size(self%r, 1) - 1)

      step = self%r(:size(step), size(step) + 1)
      call back_substitute(self%r, step)
   end function step

   !> The root of chi2 after that step.
   pure real(dp) function rest(self)
      class(triangular_factor), intent(in) :: self
      rest = abs(self%r(size(self%r, 1), size(self%r, 1)))
   end function rest

   !> The root of chi2 before any step.
   pure real(dp) function total(self)
      class(triangular_factor), intent(in) :: self
      total = norm(self%r(:, size(self%r, 1)))
   end function total

   !> Those of the weighted Jacobian too.
   pure function column_norms(self)
      class(triangular_factor), intent(in) :: self
      real(dp) :: column_norms(size(self%r, 1) - 1)
      integer :: j

      do j = 1, size(column_norms)
         column_norms(j) = norm(self%r(:j, j))
      end do
   end function column_norms

   !> R d
   pure function times(self, d)
      class(triangular_factor), intent(in) :: self
      real(dp), intent(in) :: d(:)
      real(dp) :: times(size(d))
      integer :: j

      times = 0
      do j = 1, size(d)
         times(:j) = times(:j) + d(j)*self%r(:j, j)
      end do
   end function times

   !> Whether every row that went in was finite.
   pure logical function is_sound(self)
      class(triangular_factor), intent(in) :: self
      is_sound = all(is_finite(self%r))
   end function is_sound

   !> Measure steps from a point that is d further on.
   pure subroutine shift(self, d)
      class(triangular_factor), intent(inout) :: self
      real(dp), intent(in) :: d(:)
      self%r(:size(d), size(d) + 1) = self%r(:size(d), size(d) + 1) - self%times(d)
   end subroutine shift

   !> Move parameter j by d and remove it, in O(m^2). The inverse of R, if given, follows.
   pure subroutine hold(self, j, d, inverse)
      class(triangular_factor), intent(inout) :: self
      integer, intent(in) :: j
      real(dp), intent(in) :: d
      real(dp), allocatable, intent(inout), optional :: inverse(:, :)

      self%r(:j, size(self%r, 1)) = self%r(:j, size(self%r, 1)) - d*self%r(:j, j)
      call drop_column(self%r, j, inverse)
      if (allocated(self%unweighted)) call drop_column(self%unweighted, j)
   end subroutine hold

   !> Keep these columns, in this order, and hold the other parameters where they are.
   subroutine keep(self, columns)
      class(triangular_factor), intent(inout) :: self
      integer, intent(in) :: columns(:)
      integer :: m, j

      m = self%n_columns()
      if (size(columns) == m) then
         if (all(columns == [(j, j=1, m)])) return
      end if
      call retriangulate(self%r, self%r(:, [columns, m + 1]))
      if (allocated(self%unweighted)) then
         call retriangulate(self%unweighted, self%unweighted(:, [columns, m + 1]))
      end if
   end subroutine keep

   !> Change to new parameters; chain holds the derivatives of the old ones by them.
   subroutine transform(self, chain)
      class(triangular_factor), intent(inout) :: self
      real(dp), intent(in) :: chain(:, :)
      real(dp) :: extended(size(chain, 1) + 1, size(chain, 2) + 1)

      extended = 0
      extended(:size(chain, 1), :size(chain, 2)) = chain
      extended(size(extended, 1), size(extended, 2)) = 1
      call retriangulate(self%r, matmul(self%r, extended))
      if (allocated(self%unweighted)) then
         call retriangulate(self%unweighted, matmul(self%unweighted, extended))
      end if
   end subroutine transform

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

end module srrfit_factor
