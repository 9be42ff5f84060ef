!> What follows from a root of the covariance, dense or sparse, and the directions left open.
module srrfit_covariance
   use srrfit_base, only: dp, i8, nan, infinity, norm
   use srrfit_kernels, only: kernel_set, best_kernels
   use srrfit_rank, only: row_norms
   use srrfit_sparse, only: sparse_rows, row_sum, no_rows
   implicit none
   private
   public :: propagate_errors, propagate_rows, correlate, correlate_rows, to_covariance, &
      open_part, open_rows, squares_of

   real(dp), parameter :: cancelled = 1e-7_dp  !< of the terms: a null vector by differences

contains

   !> The correlations of quantities with this root of their covariance.
   subroutine correlate(root, undetermined, correlation)
      real(dp), intent(in), contiguous :: root(:, :)
      logical, intent(in) :: undetermined(:)
      real(dp), intent(out), contiguous :: correlation(:, :)
      real(dp), allocatable :: directions(:, :)
      real(dp) :: units(size(root, 1))
      type(kernel_set) :: kernels
      integer :: j

      units = reciprocal(row_norms(root))
      allocate (directions, mold=root)
      do j = 1, size(root, 2)
         directions(:, j) = root(:, j)*units
      end do
      kernels = best_kernels()
      call kernels%gram(size(root, 1), size(root, 2), directions, correlation)
      call tidy(undetermined, correlation)
   end subroutine correlate

   !> The same for a sparse root.
   subroutine correlate_rows(root, undetermined, correlation)
      type(sparse_rows), intent(in) :: root
      logical, intent(in) :: undetermined(:)
      real(dp), intent(out), contiguous :: correlation(:, :)
      real(dp), parameter :: dense_share = 0.125_dp  ! from which the vector kernel is quicker
      type(sparse_rows) :: directions, by_column
      integer(i8) :: e, f
      integer :: j

      if (root%n_entries() > dense_share*root%n_rows*root%n_columns) then
         call correlate(root%dense(), undetermined, correlation)
         return
      end if
      directions = root
      call directions%scale_rows(reciprocal(root%row_norms()))
      by_column = directions%transposed()
      do j = 1, root%n_rows
         correlation(:j, j) = 0
         do e = directions%ends(j - 1) + 1, directions%ends(j)
            do f = by_column%ends(directions%columns(e) - 1) + 1, &
               by_column%ends(directions%columns(e))
               associate (i => by_column%columns(f))
                  if (i > j) exit
                  correlation(i, j) = correlation(i, j) + directions%values(e)*by_column%values(f)
               end associate
            end do
         end do
         correlation(j, :j - 1) = correlation(:j - 1, j)
      end do
      call tidy(undetermined, correlation)
   end subroutine correlate_rows

   elemental real(dp) function reciprocal(x)
      real(dp), intent(in) :: x

      reciprocal = 0
      if (x > 0) reciprocal = 1/x
   end function reciprocal

   pure subroutine tidy(undetermined, correlation)
      logical, intent(in) :: undetermined(:)
      real(dp), intent(inout) :: correlation(:, :)
      integer :: j

      do j = 1, size(undetermined)
         correlation(:, j) = merge(nan, max(-1.0_dp, min(1.0_dp, correlation(:, j))), &
            undetermined .or. undetermined(j))
         correlation(j, j) = 1
      end do
   end subroutine tidy

   !> Le Roy (1998), eq. 7, without forming the correlation matrix, whose terms cancel.
   !> gradients has a row for each quantity; their covariance is components components'.
   subroutine propagate_errors(root, null_space, scale, gradients, components, stderr)
      real(dp), intent(in) :: root(:, :), null_space(:, :), scale, gradients(:, :)
      real(dp), intent(out), contiguous :: components(:, :)
      real(dp), intent(out) :: stderr(:)
      integer :: j, k

      components = 0
      do k = 1, size(root, 2)
         do j = 1, size(root, 1)  ! a held parameter adds nothing, whatever its derivative
            if (root(j, k) /= 0) components(:, k) = components(:, k) + gradients(:, j)*root(j, k)
         end do
      end do
      where (components /= 0) components = scale*components
      stderr = row_norms(components)
      if (size(null_space, 2) == 0) return
      where (any(open_part(gradients, null_space) /= 0, dim=2)) stderr = infinity
   end subroutine propagate_errors

   !> The same where all are sparse. null_space has a row for each parameter.
   subroutine propagate_rows(root, null_space, scale, gradients, components, stderr)
      type(sparse_rows), intent(in) :: root, null_space, gradients
      real(dp), intent(in) :: scale
      type(sparse_rows), intent(out) :: components
      real(dp), intent(out) :: stderr(:)
      type(sparse_rows) :: changes

      components = gradients%times_rows(root)
      call components%scale_rows(spread(scale, 1, components%n_rows))
      stderr = components%row_norms()
      changes = open_rows(gradients, null_space)
      where (changes%row_lengths() > 0) stderr = infinity
   end subroutine propagate_rows

   !> Turn correlations into covariances. A parameter at a bound has a variance of NaN, and no
   !> covariance with the others.
   pure subroutine to_covariance(stderr, at_bound, covariance)
      real(dp), intent(in) :: stderr(:)
      logical, intent(in) :: at_bound(:)
      real(dp), intent(inout) :: covariance(:, :)
      real(dp) :: held(size(stderr))
      integer :: j

      held = merge(0.0_dp, stderr, at_bound)
      do j = 1, size(stderr)
         covariance(:, j) = covariance(:, j)*held(j)*held
         covariance(j, j) = stderr(j)**2
      end do
   end subroutine to_covariance

   !> How each quantity changes along each null vector, with cancellation taken as exact.
   pure function open_part(gradients, null_space) result(changes)
      real(dp), intent(in) :: gradients(:, :), null_space(:, :)
      real(dp) :: changes(size(gradients, 1), size(null_space, 2))
      real(dp) :: terms(size(null_space, 1))
      integer :: i, k

      do k = 1, size(null_space, 2)
         do i = 1, size(gradients, 1)
            terms = merge(gradients(i, :)*null_space(:, k), 0.0_dp, null_space(:, k) /= 0)
            changes(i, k) = merge(0.0_dp, sum(terms), abs(sum(terms)) <= cancelled*norm(terms))
         end do
      end do
   end function open_part

   !> The same where both are sparse.
   pure type(sparse_rows) function open_rows(gradients, null_space) result(changes)
      type(sparse_rows), intent(in) :: gradients, null_space
      type(sparse_rows) :: sizes, unread
      type(row_sum) :: total, terms
      integer(i8) :: e
      integer :: i

      sizes = null_space
      sizes%values = abs(sizes%values)
      changes = no_rows(null_space%n_columns)
      unread = changes
      call total%begin(null_space%n_columns)
      call terms%begin(null_space%n_columns)
      do i = 1, gradients%n_rows
         do e = gradients%ends(i - 1) + 1, gradients%ends(i)
            call total%add_multiple(gradients%values(e), null_space, gradients%columns(e))
            call terms%add_multiple(abs(gradients%values(e)), sizes, gradients%columns(e))
         end do
         where (abs(total%values(:total%n)) <= cancelled*terms%values(:total%n)) &
            total%values(:total%n) = 0
         call total%put_in(changes)
         unread%n_rows = 0
         call terms%put_in(unread)
      end do
   end function open_rows

   !> |matrix v|^2 for each row v of vectors. Of the two halves of matrix'matrix, only that in the
   !> shorter row is read, so that a shared column does not cost its length for every group.
   pure function squares_of(matrix, vectors) result(squares)
      type(sparse_rows), intent(in) :: matrix, vectors
      real(dp) :: squares(vectors%n_rows), v(vectors%n_columns)
      type(sparse_rows) :: products, half
      integer :: lengths(vectors%n_columns), i
      integer(i8) :: e

      half = matrix%transposed()
      products = half%times_rows(matrix)
      lengths = products%row_lengths()
      half = no_rows(size(v))
      do i = 1, size(v)
         associate (j => products%columns(products%ends(i - 1) + 1:products%ends(i)), &
                    values => products%values(products%ends(i - 1) + 1:products%ends(i)))
            call half%add_nonzeros(j, values*merge(1, merge(2, 0, lengths(j) > lengths(i)), &
               lengths(j) == lengths(i)))
         end associate
      end do
      v = 0
      squares = 0
      do i = 1, vectors%n_rows
         associate (j => vectors%columns(vectors%ends(i - 1) + 1:vectors%ends(i)))
            v(j) = vectors%values(vectors%ends(i - 1) + 1:vectors%ends(i))
            do e = 1, size(j)
               associate (first => half%ends(j(e) - 1) + 1, last => half%ends(j(e)))
                  squares(i) = squares(i) &
                     + v(j(e))*sum(half%values(first:last)*v(half%columns(first:last)))
               end associate
            end do
            v(j) = 0
         end associate
      end do
   end function squares_of

end module srrfit_covariance
