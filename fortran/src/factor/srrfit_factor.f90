!> The factor: the triangle that the weighted rows [J | r]/sigma of a fit reduce to.
!> For m parameters, chi2 after a step d is |z - R d|^2 + rest^2, and r holds [R z; 0 rest].
!> Where the rows are sparse enough, the same triangle is kept by groups instead.
module srrfit_factor
   use srrfit_base, only: dp, i8, nan, infinity, max_parameters, indices_of, is_finite, norm, &
      round_up
   use srrfit_groups, only: grouped_triangle, fold_groups
   use srrfit_kernels, only: kernel_set, best_kernels
   use srrfit_layout, only: groups_in, saves_work
   use srrfit_memory, only: has_room, triangles_to_minimise
   use srrfit_sparse, only: sparse_rows, no_rows, nonzeros_of
   use srrfit_triangle, only: fold_rows, retriangulate, drop_column, back_substitute, &
      forward_substitute
   implicit none
   private
   public :: triangular_factor

   !> Why sparse rows were not folded. Their factor is then not sound.
   integer, parameter, public :: too_many_shared = 1, no_room_for_shared = 2

   type :: triangular_factor
      real(dp), allocatable :: r(:, :)
      integer(i8) :: n_rows = 0
      real(dp) :: lightest = infinity, heaviest = 0  !< range of the weights 1/sigma
      !> Very unequal weights make a sound triangle look singular. Rank does not depend on weights,
      !> so once their range passes stiff_ratio the unweighted rows are reduced too, to judge it on.
      real(dp), allocatable :: unweighted(:, :)
      real(dp) :: stiff_ratio = 1e4_dp  !< costs a sound triangle four digits at most
      type(grouped_triangle), allocatable :: grouped, grouped_unweighted  !< in place of those two
      integer :: fault = 0
   contains
      procedure :: clear, reset, n_columns, is_begun, is_grouped, is_stiff, as_rows
      procedure :: add_block, add_sparse, take_rows, absorb, add_prior, add_joint_prior, damp
      procedure :: right_side, set_right_side, solve_transposed, transposed_times
      procedure :: step, rest, total, column_norms, times, is_sound
      procedure :: shift, hold, keep, transform, move_to
   end type triangular_factor

contains

   !> Make this a factor that is not begun, and has no size yet.
   subroutine clear(self)
      class(triangular_factor), intent(inout) :: self

      call drop_triangles(self)
      self%n_rows = 0
      self%lightest = infinity
      self%heaviest = 0
      self%fault = 0
   end subroutine clear

   subroutine drop_triangles(self)
      type(triangular_factor), intent(inout) :: self

      if (allocated(self%r)) deallocate (self%r)
      if (allocated(self%unweighted)) deallocate (self%unweighted)
      if (allocated(self%grouped)) deallocate (self%grouped)
      if (allocated(self%grouped_unweighted)) deallocate (self%grouped_unweighted)
   end subroutine drop_triangles

   !> Make this the dense factor of no rows.
   subroutine reset(self, n_columns)
      class(triangular_factor), intent(inout) :: self
      integer, intent(in) :: n_columns

      call clear(self)
      allocate (self%r(n_columns + 1, n_columns + 1), source=0.0_dp)
   end subroutine reset

   !> Hand the triangles to another factor without copying them.
   subroutine move_to(self, other)
      class(triangular_factor), intent(inout) :: self
      type(triangular_factor), intent(out) :: other

      call move_alloc(self%r, other%r)
      call move_alloc(self%unweighted, other%unweighted)
      call move_alloc(self%grouped, other%grouped)
      call move_alloc(self%grouped_unweighted, other%grouped_unweighted)
      other%fault = self%fault
      other%n_rows = self%n_rows
      other%lightest = self%lightest
      other%heaviest = self%heaviest
      other%stiff_ratio = self%stiff_ratio
   end subroutine move_to

   !> The parameters, without the residuals' column.
   pure integer function n_columns(self)
      class(triangular_factor), intent(in) :: self

      if (allocated(self%grouped)) then
         n_columns = size(self%grouped%group)
      else
         n_columns = size(self%r, 1) - 1
      end if
   end function n_columns

   !> Whether it has a triangle of either kind.
   pure logical function is_begun(self)
      class(triangular_factor), intent(in) :: self
      is_begun = allocated(self%r) .or. allocated(self%grouped)
   end function is_begun

   !> Whether the triangle is kept by groups.
   pure logical function is_grouped(self)
      class(triangular_factor), intent(in) :: self
      is_grouped = allocated(self%grouped)
   end function is_grouped

   !> Whether the unweighted rows are reduced too.
   pure logical function is_stiff(self)
      class(triangular_factor), intent(in) :: self
      is_stiff = allocated(self%unweighted) .or. allocated(self%grouped_unweighted)
   end function is_stiff

   !> Rows that have this factor, or ones that stand in for the unweighted rows.
   pure type(sparse_rows) function as_rows(self, weighted) result(rows)
      class(triangular_factor), intent(in) :: self
      logical, intent(in) :: weighted

      if (allocated(self%grouped_unweighted) .and. .not. weighted) then
         rows = self%grouped_unweighted%as_rows()
      else if (allocated(self%unweighted) .and. .not. weighted) then
         rows = nonzeros_of(self%unweighted)
      else
         if (allocated(self%grouped)) rows = self%grouped%as_rows()
         if (allocated(self%r)) rows = nonzeros_of(self%r)
         if (weighted) return
         call rows%scale_rows(spread(1/max(self%heaviest, tiny(1.0_dp)), 1, rows%n_rows))
      end if
   end function as_rows

   !> Replace the triangles by those of these rows: by groups if that saves work, or else dense.
   subroutine take_rows(self, rows, unweighted)
      class(triangular_factor), intent(inout) :: self
      type(sparse_rows), intent(in) :: rows
      type(sparse_rows), intent(in), optional :: unweighted
      integer :: group(rows%n_columns - 1), shared

      call drop_triangles(self)
      group = groups_in(rows, size(group))
      if (.not. saves_work(group)) group = 0
      shared = count(group == 0)
      if (shared > max_parameters) then
         self%fault = too_many_shared
      else if (.not. has_room(shared, triangles_to_minimise, int(size(group), i8), 4*shared)) then
         self%fault = no_room_for_shared
      end if
      allocate (self%grouped)
      if (self%fault /= 0) then
         call fold_groups(no_rows(rows%n_columns), [(shared, shared=1, size(group))], self%grouped)
         self%grouped%z = nan
         return
      end if
      call fold_groups(rows, group, self%grouped)
      if (present(unweighted)) then
         allocate (self%grouped_unweighted)
         if (any(group /= 0)) group = groups_in(unweighted, size(group))
         call fold_groups(unweighted, group, self%grouped_unweighted)
      end if
      if (any(self%grouped%group /= 0)) return
      call make_dense(self%grouped, self%r)
      if (present(unweighted)) call make_dense(self%grouped_unweighted, self%unweighted)
   end subroutine take_rows

   subroutine make_dense(all_shared, r)
      type(grouped_triangle), allocatable, intent(inout) :: all_shared
      real(dp), allocatable, intent(out) :: r(:, :)

      r = all_shared%corner(1, size(all_shared%group))
      r(:, size(r, 2)) = all_shared%z
      deallocate (all_shared)
   end subroutine make_dense

   !> Fold in weighted sparse rows, which are destroyed. Every one counts as a datum.
   subroutine add_sparse(self, rows, weights)
      class(triangular_factor), intent(inout) :: self
      type(sparse_rows), intent(inout) :: rows
      real(dp), intent(in) :: weights(:)
      type(sparse_rows), allocatable :: plain

      self%lightest = min(self%lightest, minval(weights))
      if (self%is_stiff() &
         .or. max(self%heaviest, maxval(weights))/self%lightest > self%stiff_ratio) then
         plain = rows
         call plain%scale_rows(1/weights)
         if (self%is_begun()) call plain%append(self%as_rows(weighted=.false.))
      end if
      self%heaviest = max(self%heaviest, maxval(weights))
      self%n_rows = self%n_rows + size(weights)
      if (self%is_begun()) call rows%append(self%as_rows(weighted=.true.))
      call self%take_rows(rows, plain)
   end subroutine add_sparse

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

      if (self%is_grouped() .or. other%is_grouped()) then
         call absorb_as_rows(self, other)
         return
      end if
      if (.not. self%is_begun()) call self%reset(other%n_columns())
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

   subroutine absorb_as_rows(self, other)
      type(triangular_factor), intent(inout) :: self
      type(triangular_factor), intent(in) :: other
      type(sparse_rows), allocatable :: rows, plain

      rows = other%as_rows(weighted=.true.)
      if (self%is_begun()) call rows%append(self%as_rows(weighted=.true.))
      self%lightest = min(self%lightest, other%lightest)
      if (self%is_stiff() .or. other%is_stiff() .or. &
          max(self%heaviest, other%heaviest)/self%lightest > self%stiff_ratio) then
         plain = other%as_rows(weighted=.false.)
         if (self%is_begun()) call plain%append(self%as_rows(weighted=.false.))
      end if
      self%heaviest = max(self%heaviest, other%heaviest)
      self%n_rows = self%n_rows + other%n_rows
      call self%take_rows(rows, plain)
   end subroutine absorb_as_rows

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
      real(dp) :: norms(size(widths) + 1)
      integer :: j

      associate (known => indices_of(is_finite(widths)))
         call add_diagonal(self%r, self%grouped, known, 1/widths(known), &
            offsets(known)/widths(known))
         if (.not. self%is_stiff()) return
         if (allocated(self%unweighted)) norms = [(norm(self%unweighted(:j, j)), j=1, size(norms))]
         if (self%is_grouped()) norms(:size(widths)) = self%grouped_unweighted%r%column_norms()
         call add_diagonal(self%unweighted, self%grouped_unweighted, known, &
                           max(norms(known), tiny(1.0_dp)), spread(0.0_dp, 1, size(known)))
      end associate
   end subroutine add_prior

   !> Add the whitened rows of priors that are correlated, whose last column has their residuals.
   !> The others are for these columns of the factor.
   subroutine add_joint_prior(self, columns, entries)
      class(triangular_factor), intent(inout) :: self
      integer, intent(in) :: columns(:)
      real(dp), intent(in) :: entries(:, :)
      real(dp), allocatable :: full(:, :)
      real(dp) :: widths(self%n_columns())
      type(sparse_rows) :: rows
      type(sparse_rows), allocatable :: plain
      integer :: k

      widths = infinity
      widths(columns) = huge(widths)  ! which adds nothing, but shows the rank
      if (self%is_stiff()) call self%add_prior(spread(0.0_dp, 1, size(widths)), widths)
      if (self%is_grouped()) then  ! these rows may join groups, so all is folded anew
         rows = self%as_rows(weighted=.true.)
         if (self%is_stiff()) plain = self%as_rows(weighted=.false.)
         do k = 1, size(entries, 1)
            call rows%add_row([columns, rows%n_columns], entries(k, :))
            if (allocated(plain)) call plain%add_row([columns, rows%n_columns], 0*entries(k, :))
         end do
         call self%take_rows(rows, plain)
      else
         allocate (full(size(entries, 1), size(self%r, 2)), source=0.0_dp)
         full(:, [columns, size(self%r, 2)]) = entries
         call fold_rows(self%r, full)
      end if
   end subroutine add_joint_prior

   !> Add rows that hold each parameter back with this strength.
   subroutine damp(self, strengths)
      class(triangular_factor), intent(inout) :: self
      real(dp), intent(in) :: strengths(:)
      integer :: j

      call add_diagonal(self%r, self%grouped, [(j, j=1, size(strengths))], strengths, &
                        spread(0.0_dp, 1, size(strengths)))
   end subroutine damp

   !> Fold rows of one entry each, with their residuals, into whichever triangle there is.
   subroutine add_diagonal(r, grouped, columns, entries, residuals)
      real(dp), allocatable, intent(inout) :: r(:, :)
      type(grouped_triangle), allocatable, intent(inout) :: grouped
      integer, intent(in) :: columns(:)
      real(dp), intent(in) :: entries(:), residuals(:)
      real(dp), allocatable :: full(:, :)
      type(sparse_rows) :: rows
      integer :: k

      if (allocated(r)) then
         allocate (full(size(columns), size(r, 2)), source=0.0_dp)
         do k = 1, size(columns)
            full(k, columns(k)) = entries(k)
         end do
         full(:, size(r, 2)) = residuals
         call fold_rows(r, full)
      else
         rows = grouped%as_rows()
         do k = 1, size(columns)
            call rows%add_row([columns(k), rows%n_columns], [entries(k), residuals(k)])
         end do
         call fold_groups(rows, (grouped%group), grouped)
      end if
   end subroutine add_diagonal

   !> z
   pure function right_side(self) result(z)
      class(triangular_factor), intent(in) :: self
      real(dp) :: z(n_columns(self))

      if (allocated(self%r)) z = self%r(:size(z), size(z) + 1)
      if (allocated(self%grouped)) z = self%grouped%z(:size(z))
   end function right_side

   !> Replace z, the rest, or both.
   pure subroutine set_right_side(self, z, rest)
      class(triangular_factor), intent(inout) :: self
      real(dp), intent(in), optional :: z(:), rest
      integer :: m

      m = n_columns(self)
      if (allocated(self%r)) then
         if (present(z)) self%r(:m, m + 1) = z
         if (present(rest)) self%r(m + 1, m + 1) = rest
      else
         if (present(z)) self%grouped%z(:m) = z
         if (present(rest)) self%grouped%z(m + 1) = rest
      end if
   end subroutine set_right_side

   !> The step to the least-squares solution; or R^-1 z, for another z.
   pure function step(self, z)
      class(triangular_factor), intent(in) :: self
      real(dp), intent(in), optional :: z(:)
      real(dp) :: step(n_columns(self))

      if (present(z)) step = z
      if (.not. present(z)) step = right_side(self)
      if (allocated(self%r)) call back_substitute(self%r, step)
      if (allocated(self%grouped)) call self%grouped%solve(step)
   end function step

   !> x becomes R^-T x.
   pure subroutine solve_transposed(self, x)
      class(triangular_factor), intent(in) :: self
      real(dp), intent(inout), contiguous :: x(:)

      if (allocated(self%r)) call forward_substitute(self%r, x)
      if (allocated(self%grouped)) call self%grouped%solve_transposed(x)
   end subroutine solve_transposed

   !> The root of chi2 after that step.
   pure real(dp) function rest(self)
      class(triangular_factor), intent(in) :: self

      if (allocated(self%r)) then
         rest = abs(self%r(size(self%r, 1), size(self%r, 1)))
      else
         rest = abs(self%grouped%z(size(self%grouped%z)))
      end if
   end function rest

   !> The root of chi2 before any step.
   pure real(dp) function total(self)
      class(triangular_factor), intent(in) :: self

      if (allocated(self%r)) then
         total = norm(self%r(:, size(self%r, 1)))
      else
         total = norm(self%grouped%z)
      end if
   end function total

   !> Those of the weighted Jacobian too.
   pure function column_norms(self)
      class(triangular_factor), intent(in) :: self
      real(dp) :: column_norms(n_columns(self))
      integer :: j

      if (allocated(self%grouped)) then
         column_norms = self%grouped%r%column_norms()
         return
      end if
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

      if (allocated(self%grouped)) then
         times = self%grouped%times(d)
         return
      end if
      times = 0
      do j = 1, size(d)
         times(:j) = times(:j) + d(j)*self%r(:j, j)
      end do
   end function times

   !> R' x, with each column of R over its unit, so that nothing overflows.
   pure function transposed_times(self, x, units) result(y)
      class(triangular_factor), intent(in) :: self
      real(dp), intent(in) :: x(:), units(:)
      real(dp) :: y(size(x))
      integer :: j

      if (allocated(self%grouped)) then
         y = self%grouped%transposed_times(x, max(units, tiny(1.0_dp)))
         return
      end if
      do j = 1, size(x)
         y(j) = sum(self%r(:j, j)/max(units(j), tiny(1.0_dp))*x(:j))
      end do
   end function transposed_times

   !> Whether every row that went in was finite.
   pure logical function is_sound(self)
      class(triangular_factor), intent(in) :: self

      if (allocated(self%r)) then
         is_sound = all(is_finite(self%r))
      else
         is_sound = all(is_finite(self%grouped%r%values)) .and. all(is_finite(self%grouped%z))
      end if
   end function is_sound

   !> Measure steps from a point that is d further on.
   pure subroutine shift(self, d)
      class(triangular_factor), intent(inout) :: self
      real(dp), intent(in) :: d(:)
      call set_right_side(self, right_side(self) - times(self, d))
   end subroutine shift

   !> Move parameter j of a dense factor by d and remove it, in O(m^2). The inverse of R, if given,
   !> follows.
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
      if (allocated(self%r)) call retriangulate(self%r, self%r(:, [columns, m + 1]))
      if (allocated(self%unweighted)) then
         call retriangulate(self%unweighted, self%unweighted(:, [columns, m + 1]))
      end if
      if (allocated(self%grouped)) self%grouped = self%grouped%restricted(columns)
      if (allocated(self%grouped_unweighted)) then
         self%grouped_unweighted = self%grouped_unweighted%restricted(columns)
      end if
   end subroutine keep

   !> Take out the last columns, whose parameters follow the others with the derivatives in chain.
   subroutine transform(self, chain)
      class(triangular_factor), intent(inout) :: self
      real(dp), intent(in) :: chain(:, :)
      type(sparse_rows), allocatable :: change, rows, plain
      integer :: m, j

      m = size(chain, 2)
      if (allocated(self%r)) then
         call follow(self%r)
         if (allocated(self%unweighted)) call follow(self%unweighted)
         return
      end if
      change = no_rows(m + 1)
      do j = 1, m
         call change%add_row([j], [1.0_dp])
      end do
      call change%append(nonzeros_of(chain))
      call change%add_row([m + 1], [1.0_dp])
      if (self%is_stiff()) then
         rows = self%as_rows(weighted=.false.)
         plain = rows%times_rows(change)
      end if
      rows = self%as_rows(weighted=.true.)
      call self%take_rows(rows%times_rows(change), plain)

   contains

      subroutine follow(r)
         real(dp), allocatable, intent(inout) :: r(:, :)
         real(dp), allocatable :: full(:, :)

         allocate (full(size(r, 1), m + 1))
         full(:, :m) = r(:, :m) + matmul(r(:, m + 1:size(r, 2) - 1), chain)
         full(:, m + 1) = r(:, size(r, 2))
         call retriangulate(r, full)
      end subroutine follow

   end subroutine transform

end module srrfit_factor
