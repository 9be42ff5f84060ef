!> Which parameters the rows determine, and the inverse of the triangle that remains.
module srrfit_rank
   use srrfit_base, only: dp, eps, noise_margin, least_safe_norm, greatest_safe_norm, norm, &
                          indices_of
   use srrfit_factor, only: triangular_factor
   use srrfit_groups, only: grouped_triangle
   use srrfit_kernels, only: kernel_set, best_kernels
   use srrfit_sparse, only: sparse_rows, no_rows
   use srrfit_triangle, only: fold_rows, drop_column, back_substitute
   implicit none
   private
   public :: resolved_factor, resolve, row_norms

   real(dp), parameter :: largest_error = 1e-3_dp  !< of a null vector: a larger part is real

   type :: resolved_factor
      type(triangular_factor) :: factor  !< of full rank: dependent columns are held
      integer, allocatable :: kept(:)  !< the original place of each of its columns
      real(dp), allocatable :: inverse(:, :)  !< of R
      real(dp), allocatable :: norms(:)  !< of the columns of R
      real(dp), allocatable :: spreads(:)  !< norms of the rows of the inverse: sqrt(V(j, j))
      real(dp), allocatable :: null_space(:, :)  !< directions along which the model does not change
      !> For a grouped factor, in place of inverse and null_space. Each null vector is a row.
      type(sparse_rows), allocatable :: inverse_rows, null_rows
   contains
      procedure :: undetermined
   end type resolved_factor

contains

   !> Whether each of the original columns has a part in a null vector.
   function undetermined(self)
      class(resolved_factor), intent(in) :: self
      logical, allocatable :: undetermined(:)
      type(sparse_rows) :: by_column

      if (allocated(self%null_rows)) then
         by_column = self%null_rows%transposed()
         undetermined = by_column%row_lengths() > 0
      else
         undetermined = any(self%null_space /= 0, dim=2)
      end if
   end function undetermined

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
         if (factor%is_grouped()) resolved%null_rows = no_rows(size(independent))
         return
      else if (factor%is_grouped()) then
         if (factor%is_stiff()) then
            call find_in_groups(factor%grouped_unweighted, tolerance, independent, &
               resolved%null_rows)
            call invert_without(factor, independent, resolved)
            if (all(resolved%factor%grouped%diagonal() /= 0)) return
         end if
         call find_in_groups(factor%grouped, tolerance, independent, resolved%null_rows)
         call invert_without(factor, independent, resolved)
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
      resolved%norms = resolved%factor%column_norms()
      if (factor%is_grouped()) then
         resolved%inverse_rows = resolved%factor%grouped%inverse()
         resolved%spreads = resolved%inverse_rows%row_norms()
         return
      end if
      if (allocated(resolved%inverse)) deallocate (resolved%inverse)
      allocate (resolved%inverse(m, m))
      kernels = best_kernels()
      call kernels%invert(m, m + 1, resolved%factor%r, resolved%inverse)
      resolved%spreads = row_norms(resolved%inverse)
   end subroutine invert_without

   !> Take the columns in turn, each scaled to unit length, and set aside any that the earlier ones
   !> reproduce. The combination that does so is a null vector. For shared columns, lengths has
   !> their whole norms, and followers is the triangle of what the local parameters do in answer.
   subroutine find_dependent(triangle, tolerance, independent, null_space, lengths, followers)
      real(dp), intent(in) :: triangle(:, :), tolerance
      logical, intent(out) :: independent(:)
      real(dp), allocatable, intent(out) :: null_space(:, :)
      real(dp), intent(in), optional :: lengths(:), followers(:, :)
      real(dp), allocatable :: r(:, :), vectors(:, :)
      real(dp), dimension(size(independent)) :: norms, x, variance
      real(dp) :: length
      integer :: kept(size(independent)), j, k, n_null

      allocate (r, source=triangle)
      allocate (vectors(size(independent), size(independent)), source=0.0_dp)
      do j = 1, size(independent)
         norms(j) = norm(r(:j, j))
         if (present(lengths)) norms(j) = lengths(j)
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
         if (present(followers)) then
            length = norm([length, matmul(followers(:j, kept(:k + 1)), x(:k + 1))])
         end if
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

   !> The same for a grouped triangle: within each group, and then among the shared columns.
   subroutine find_in_groups(triangle, tolerance, independent, null_rows)
      type(grouped_triangle), intent(in) :: triangle
      real(dp), intent(in) :: tolerance
      logical, intent(out) :: independent(:)
      type(sparse_rows), allocatable, intent(out) :: null_rows
      real(dp), allocatable :: vectors(:, :)
      integer :: order(size(independent)), g, k
      logical :: in_order(size(independent))

      null_rows = no_rows(size(independent))
      order = triangle%pivots()
      in_order = .true.
      associate (ends => triangle%group_ends())
         do g = 2, size(ends)
            call find_dependent(triangle%corner(ends(g - 1) + 1, ends(g)), tolerance, &
                                in_order(ends(g - 1) + 1:ends(g)), vectors)
            do k = 1, size(vectors, 2)
               call null_rows%add_nonzeros(order(ends(g - 1) + 1:ends(g)), vectors(:, k))
            end do
         end do
      end associate
      independent(order) = in_order
      call find_among_shared(triangle%restricted(indices_of(independent)), &
         indices_of(independent), &
                             tolerance, independent, null_rows)
   end subroutine find_in_groups

   !> The triangle has these columns, and its groups are of full rank.
   subroutine find_among_shared(triangle, columns, tolerance, independent, null_rows)
      type(grouped_triangle), intent(in) :: triangle
      integer, intent(in) :: columns(:)
      real(dp), intent(in) :: tolerance
      logical, intent(inout) :: independent(:)
      type(sparse_rows), intent(inout) :: null_rows
      real(dp), allocatable :: followers(:, :), vectors(:, :)
      real(dp), dimension(size(columns)) :: norms, doubts, x
      integer :: shared(count(triangle%group == 0)), places(size(columns)), n_local, k
      logical :: sound(size(shared))
      type(grouped_triangle) :: regular
      type(sparse_rows) :: rows

      shared = indices_of(triangle%group == 0)
      n_local = size(columns) - size(shared)
      norms = triangle%r%column_norms()
      where (norms == 0) norms = 1
      places = 0
      places(shared) = [(k, k=1, size(shared))]
      rows = triangle%inverse(apart=.true.)
      call rows%scale_rows(norms)
      rows = rows%picked(indices_of(triangle%group /= 0))
      rows = rows%renumbered(places, size(shared))
      allocate (followers(size(shared), size(shared)), source=0.0_dp)
      if (size(shared) > 0) call fold_rows(followers, rows%dense())
      do k = 1, size(shared)
         followers(:, k) = followers(:, k)/norms(shared(k))
      end do
      call find_dependent(triangle%corner(n_local + 1, size(columns)), tolerance, sound, vectors, &
                          norms(shared), followers)
      if (all(sound)) return
      independent(columns(shared)) = sound
      regular = triangle%restricted(indices_of(independent(columns)))
      rows = regular%inverse()
      doubts = 4*tolerance*norms*unpack(rows%row_norms(), independent(columns), 0.0_dp)
      do k = 1, size(vectors, 2)
         x = 0
         x(shared) = vectors(:, k)
         call triangle%solve(x, n_local)
         where (abs(x*norms) < min(largest_error, doubts)*norm(x*norms) .and. places == 0) x = 0
         call null_rows%add_nonzeros(columns, x)
      end do
   end subroutine find_among_shared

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
