!> The triangle of rows whose parameters are local to groups, or shared. Each group is reduced by
!> the dense fold, and what is left of its rows is folded into the triangle of the shared ones.
module srrfit_groups
   use srrfit_base, only: dp, i8, nan, round_up, indices_of
   use srrfit_kernels, only: kernel_set, best_kernels, block_rows, make_block, make_aligned
   use srrfit_layout, only: sort_by_key
   use srrfit_sparse, only: sparse_rows, row_sum, no_rows
   implicit none
   private
   public :: grouped_triangle, fold_groups

   type :: grouped_triangle
      !> In the order of elimination: group by group, and the shared rows last. Each row begins
      !> with its pivot.
      type(sparse_rows) :: r
      !> The residuals' column, with each row's entry at its pivot's column, and then the rest.
      real(dp), allocatable :: z(:)
      integer, allocatable :: group(:)  !< of each column; 0 if it is shared
   contains
      procedure :: pivots, diagonal, as_rows, restricted, group_ends, corner
      procedure :: solve, solve_transposed, times, transposed_times, inverse
   end type grouped_triangle

   !> Rows on their way into the triangle of the shared columns.
   type :: shared_rows
      real(dp), allocatable :: r(:, :), storage(:)
      real(dp), pointer, contiguous :: block(:, :) => null()
      integer :: n = 0
   end type shared_rows

contains

   !> Reduce rows whose last column holds the residuals. No row may have entries in two groups.
   subroutine fold_groups(rows, group, triangle)
      type(sparse_rows), intent(in) :: rows
      integer, intent(in) :: group(:)
      type(grouped_triangle), intent(out) :: triangle
      type(shared_rows), target :: shared
      type(kernel_set) :: kernels
      real(dp), allocatable, target :: storage(:)
      real(dp), pointer, contiguous :: space(:)
      integer, allocatable :: by_row(:), row_ends(:), by_column(:), column_ends(:)
      integer, dimension(size(group) + 1) :: shared_place, place, members
      integer :: m, g, s, k, n, width, height, n_groups

      m = size(group)
      n_groups = maxval([0, group])
      kernels = best_kernels()
      call sort_by_key(group, n_groups, by_column, column_ends)
      call sort_by_key(groups_of_rows(rows, [group, 0]), n_groups, by_row, row_ends)
      s = column_ends(0)
      shared_place([by_column(:s), m + 1]) = [(k, k=1, s + 1)]
      allocate (shared%r(s + 1, s + 1), triangle%z(m + 1), source=0.0_dp)
      call make_block(block_rows(s), s + 1, shared%storage, shared%block)
      shared%block = 0
      triangle%group = group
      triangle%r = no_rows(m)
      call triangle%r%reserve(m + 1, 3_i8*m)
      do k = 1, row_ends(0)
         associate (first => rows%ends(by_row(k) - 1) + 1, last => rows%ends(by_row(k)))
            call share(rows%columns(first:last), rows%values(first:last))
         end associate
      end do
      place = 0
      call make_aligned(8, storage, space)
      do g = 1, n_groups
         n = column_ends(g) - column_ends(g - 1)
         if (n == 0) cycle
         if (copies_reduced(rows, by_row(row_ends(g - 1) + 1:row_ends(g)), &
                            by_column(column_ends(g - 1) + 1:column_ends(g)), triangle)) cycle
         call list_members()
         height = round_up(max(1, min(row_ends(g) - row_ends(g - 1), block_rows(width))), 8)
         if (size(space) < (height + width)*(width + 3)) then
            call make_aligned((height + width)*(width + 3), storage, space)
         end if
         call eliminate(space, space(height*(width + 3) + 1:))
         place(members(:width)) = 0
      end do
      call fold_shared()
      do k = 1, s
         call triangle%r%add_nonzeros(by_column(k:s), shared%r(k, k:s), has_pivot=.true.)
      end do
      triangle%z([by_column(:s), m + 1]) = shared%r(:, s + 1)
      triangle%r = triangle%r%picked([(k, k=1, m)])  ! without the room to spare

   contains

      !> The group's own columns, the shared ones that its rows reach, and the residuals.
      subroutine list_members()
         width = n
         members(:n) = by_column(column_ends(g - 1) + 1:column_ends(g))
         do k = 1, n
            place(members(k)) = k
         end do
         place(m + 1) = -1
         call add_reached(by_row(row_ends(g - 1) + 1:row_ends(g)), rows%ends, rows%columns, place, &
                          members, width)
         width = width + 1
         members(width) = m + 1
         place(m + 1) = width
      end subroutine list_members

      subroutine eliminate(block, r)
         real(dp), intent(out) :: block(height, width + 3), r(width, width)
         integer :: done, i, taken

         r = 0
         do done = row_ends(g - 1), row_ends(g) - 1, height
            taken = min(height, row_ends(g) - done)
            block = 0
            call scatter(by_row(done + 1:done + taken), rows%ends, rows%columns, rows%values, &
                         place, block)
            call kernels%fold((taken + 7)/8, height, width, block, r)
         end do
         do i = 1, n
            call triangle%r%add_nonzeros(members(i:width - 1), r(i, i:width - 1), has_pivot=.true.)
            triangle%z(members(i)) = r(i, width)
         end do
         do i = n + 1, width
            if (any(r(i, i:) /= 0)) call share(members(i:width), r(i, i:))
         end do
      end subroutine eliminate

      subroutine share(columns, values)
         integer, intent(in) :: columns(:)
         real(dp), intent(in) :: values(:)
         integer :: j

         shared%n = shared%n + 1
         do j = 1, size(columns)
            associate (entry => shared%block(shared%n, shared_place(columns(j))))
               entry = entry + values(j)
            end associate
         end do
         if (shared%n == block_rows(s)) call fold_shared()
      end subroutine share

      subroutine fold_shared()
         if (shared%n == 0) return
         call kernels%fold((shared%n + 7)/8, size(shared%block, 1), s + 1, shared%block, shared%r)
         shared%block = 0
         shared%n = 0
      end subroutine fold_shared

   end subroutine fold_groups

   !> Give a place to each column that the chosen rows reach, unless it has one.
   pure subroutine add_reached(chosen, ends, columns, place, members, width)
      integer, intent(in), contiguous :: chosen(:), columns(:)
      integer(i8), intent(in), contiguous :: ends(0:)
      integer, intent(inout), contiguous :: place(:), members(:)
      integer, intent(inout) :: width
      integer(i8) :: e
      integer :: i

      do i = 1, size(chosen)
         do e = ends(chosen(i) - 1) + 1, ends(chosen(i))
            if (place(columns(e)) /= 0) cycle
            width = width + 1
            members(width) = columns(e)
            place(columns(e)) = width
         end do
      end do
   end subroutine add_reached

   pure subroutine scatter(chosen, ends, columns, values, place, block)
      integer, intent(in), contiguous :: chosen(:), columns(:), place(:)
      integer(i8), intent(in), contiguous :: ends(0:)
      real(dp), intent(in), contiguous :: values(:)
      real(dp), intent(inout), contiguous :: block(:, :)
      integer(i8) :: e
      integer :: i

      do i = 1, size(chosen)
         do e = ends(chosen(i) - 1) + 1, ends(chosen(i))
            block(i, place(columns(e))) = block(i, place(columns(e))) + values(e)
         end do
      end do
   end subroutine scatter

   !> Copy a group whose rows are a triangle already, as most are when more rows join a factor.
   logical function copies_reduced(rows, chosen, own, triangle) result(reduced)
      type(sparse_rows), intent(in) :: rows
      integer, intent(in) :: chosen(:), own(:)
      type(grouped_triangle), intent(inout) :: triangle
      integer(i8) :: first, last, e
      integer :: i

      reduced = size(chosen) == 0
      do i = 1, merge(size(own), 0, reduced)
         call triangle%r%add_row(own(i:i), [0.0_dp])
      end do
      if (size(chosen) /= size(own)) return
      do i = 1, size(own)
         first = rows%ends(chosen(i) - 1) + 1
         last = rows%ends(chosen(i))
         if (rows%columns(first) /= own(i) .or. rows%columns(last) /= rows%n_columns) return
         ! Under a zero pivot the fold would hand the row on.
         if (rows%values(first) == 0 .and. any(rows%values(first:last) /= 0)) return
         do e = first + 1, last - 1  ! its own columns in order, and then the shared ones in order
            associate (j => rows%columns(e), before => rows%columns(e - 1))
               if (j == rows%n_columns) return
               if (triangle%group(j) == triangle%group(before) .and. j > before) cycle
               if (triangle%group(j) /= 0 .or. triangle%group(before) == 0) return
            end associate
         end do
      end do
      reduced = .true.
      do i = 1, size(own)
         first = rows%ends(chosen(i) - 1) + 1
         last = rows%ends(chosen(i))
         call triangle%r%add_row(rows%columns(first:last - 1), rows%values(first:last - 1))
         triangle%z(own(i)) = rows%values(last)
      end do
   end function copies_reduced

   pure function groups_of_rows(rows, group) result(groups)
      type(sparse_rows), intent(in) :: rows
      integer, intent(in), contiguous :: group(:)
      integer :: groups(rows%n_rows), i
      integer(i8) :: e

      groups = 0
      do i = 1, rows%n_rows
         do e = rows%ends(i - 1) + 1, rows%ends(i)
            groups(i) = group(rows%columns(e))
            if (groups(i) /= 0) exit
         end do
      end do
   end function groups_of_rows

   !> The columns, in the order of their elimination.
   pure function pivots(self)
      class(grouped_triangle), intent(in) :: self
      integer :: pivots(self%r%n_rows)
      pivots = self%r%columns(self%r%ends(:self%r%n_rows - 1) + 1)
   end function pivots

   !> In the same order.
   pure function diagonal(self)
      class(grouped_triangle), intent(in) :: self
      real(dp) :: diagonal(self%r%n_rows)
      diagonal = self%r%values(self%r%ends(:self%r%n_rows - 1) + 1)
   end function diagonal

   !> [R z; 0 rest], with every row's last entry in the last column.
   pure type(sparse_rows) function as_rows(self) result(rows)
      class(grouped_triangle), intent(in) :: self
      integer(i8) :: first, last
      integer :: k, m

      m = size(self%group)
      rows = no_rows(m + 1)
      call rows%reserve(m + 1, self%r%n_entries() + m + 1)
      rows%n_rows = m
      do k = 1, m
         first = self%r%ends(k - 1) + 1
         last = self%r%ends(k)
         rows%columns(first + k - 1:last + k - 1) = self%r%columns(first:last)
         rows%values(first + k - 1:last + k - 1) = self%r%values(first:last)
         rows%columns(last + k) = m + 1
         rows%values(last + k) = self%z(self%r%columns(first))
         rows%ends(k) = last + k
      end do
      call rows%add_row([m + 1], self%z(m + 1:))
   end function as_rows

   !> The triangle of these columns alone, in the same groups.
   type(grouped_triangle) function restricted(self, columns) result(smaller)
      class(grouped_triangle), intent(in) :: self
      integer, intent(in) :: columns(:)
      type(sparse_rows) :: rows
      integer :: places(size(self%z)), j

      places = 0
      places([columns, size(places)]) = [(j, j=1, size(columns) + 1)]
      rows = self%as_rows()
      call fold_groups(rows%renumbered(places, size(columns) + 1), self%group(columns), smaller)
   end function restricted

   !> The last row of each group that has any, after a zero. The rows beyond are the shared ones.
   pure function group_ends(self) result(ends)
      class(grouped_triangle), intent(in) :: self
      integer, allocatable :: ends(:)
      integer :: groups(size(self%group) + 1)

      groups = [self%group(self%pivots()), 0]
      ends = [0, indices_of(groups(2:) /= groups(:size(self%group)))]
   end function group_ends

   !> The dense triangle of rows first to last in their pivots' columns, with z as one more.
   !> They must be those of one group, or the shared ones.
   pure function corner(self, first, last) result(r)
      class(grouped_triangle), intent(in) :: self
      integer, intent(in) :: first, last
      real(dp), allocatable :: r(:, :)
      integer :: columns(last - first + 1), i, j
      integer(i8) :: e

      columns = self%r%columns(self%r%ends(first - 1:last - 1) + 1)
      allocate (r(size(columns) + 1, size(columns) + 1), source=0.0_dp)
      do i = 1, size(columns)
         j = i  ! a row's own columns come first, and in order
         do e = self%r%ends(first + i - 2) + 1, self%r%ends(first + i - 1)
            if (self%group(self%r%columns(e)) /= self%group(columns(1))) exit
            do while (columns(j) /= self%r%columns(e))
               j = j + 1
            end do
            r(i, j) = self%r%values(e)
         end do
         r(i, size(r, 2)) = self%z(columns(i))
      end do
   end function corner

   !> x becomes R^-1 x. Given n_rows, only so many are solved, and the rest of x stands.
   pure subroutine solve(self, x, n_rows)
      class(grouped_triangle), intent(in) :: self
      real(dp), intent(inout) :: x(:)
      integer, intent(in), optional :: n_rows
      real(dp) :: left
      integer(i8) :: first, e
      integer :: k, last

      last = self%r%n_rows
      if (present(n_rows)) last = n_rows
      do k = last, 1, -1
         first = self%r%ends(k - 1) + 1
         left = x(self%r%columns(first))
         do e = first + 1, self%r%ends(k)
            left = left - self%r%values(e)*x(self%r%columns(e))
         end do
         x(self%r%columns(first)) = left/self%r%values(first)
      end do
   end subroutine solve

   !> x becomes R^-T x.
   pure subroutine solve_transposed(self, x)
      class(grouped_triangle), intent(in) :: self
      real(dp), intent(inout) :: x(:)
      real(dp) :: found
      integer(i8) :: first, e
      integer :: k

      do k = 1, self%r%n_rows
         first = self%r%ends(k - 1) + 1
         found = x(self%r%columns(first))/self%r%values(first)
         x(self%r%columns(first)) = found
         do e = first + 1, self%r%ends(k)
            x(self%r%columns(e)) = x(self%r%columns(e)) - self%r%values(e)*found
         end do
      end do
   end subroutine solve_transposed

   !> R d, in the order of z.
   pure function times(self, d)
      class(grouped_triangle), intent(in) :: self
      real(dp), intent(in) :: d(:)
      real(dp) :: times(size(d)), total
      integer(i8) :: e
      integer :: k

      do k = 1, self%r%n_rows
         total = 0
         do e = self%r%ends(k - 1) + 1, self%r%ends(k)
            total = total + self%r%values(e)*d(self%r%columns(e))
         end do
         times(self%r%columns(self%r%ends(k - 1) + 1)) = total
      end do
   end function times

   !> R' x, with each column of R over its unit, so that nothing overflows.
   pure function transposed_times(self, x, units) result(y)
      class(grouped_triangle), intent(in) :: self
      real(dp), intent(in) :: x(:), units(:)
      real(dp) :: y(size(x))
      integer(i8) :: e
      integer :: k

      y = 0
      do k = 1, self%r%n_rows
         do e = self%r%ends(k - 1) + 1, self%r%ends(k)
            associate (j => self%r%columns(e), pivot => self%r%columns(self%r%ends(k - 1) + 1))
               y(j) = y(j) + self%r%values(e)/units(j)*x(pivot)
            end associate
         end do
      end do
   end function transposed_times

   !> R^-1, with a row for each column of R. A local one has entries only in its own group and the
   !> shared columns. With apart, the shared columns count as those of a unit matrix.
   type(sparse_rows) function inverse(self, apart)
      class(grouped_triangle), intent(in) :: self
      logical, intent(in), optional :: apart
      real(dp), allocatable :: shared(:, :)
      type(sparse_rows) :: found
      type(row_sum) :: row
      type(kernel_set) :: kernels
      integer :: order(size(self%group)), place(size(order)), m, s, k
      integer(i8) :: first, e

      m = size(order)
      s = count(self%group == 0)
      order = self%pivots()
      found = no_rows(m)
      if (present(apart)) then
         do k = m - s + 1, m
            call found%add_row(order(k:k), [1.0_dp])
         end do
      else
         allocate (shared(s, s))
         kernels = best_kernels()
         call kernels%invert(s, s + 1, self%corner(m - s + 1, m), shared)
         do k = 1, s
            call found%add_nonzeros(order(m - s + k:), shared(k, k:))
         end do
      end if
      place(order(m - s + 1:)) = [(k, k=1, s)]
      call row%begin(m)
      do k = m - s, 1, -1
         first = self%r%ends(k - 1) + 1
         call row%add(order(k), merge(nan, 1/self%r%values(first), self%r%values(first) == 0))
         do e = first + 1, self%r%ends(k)
            call row%add_multiple(-self%r%values(e)/self%r%values(first), found, &
                                  place(self%r%columns(e)))
         end do
         call row%put_in(found)
         place(order(k)) = found%n_rows
      end do
      inverse = found%picked(place)
   end function inverse

end module srrfit_groups
