!> Which columns of sparse rows are local to a group, and which are shared. No row has entries in
!> two groups, so each group can be eliminated by itself.
module srrfit_layout
   use srrfit_base, only: dp, i8
   use srrfit_sparse, only: sparse_rows, no_rows
   implicit none
   private
   public :: groups_in, saves_work, sort_by_key

   !> With fewer parameters than this, a dense triangle is as quick.
   integer, parameter, public :: fewest_to_group = 48

contains

   !> The group of each of the first m columns, counted from 1, or 0 if it is shared. The columns
   !> are taken from the emptiest on, and each joins the groups that it meets if widening their
   !> rows costs less than widening all the others.
   pure function groups_in(rows, m) result(group)
      type(sparse_rows), intent(in) :: rows
      integer, intent(in) :: m
      integer :: group(m)
      type(sparse_rows) :: meets
      integer, allocatable :: owner(:), order(:), ends(:)
      integer, dimension(m) :: parent, width, height, visitor, met, filled
      integer :: k, j, i, root, n_met, fresh, merged, wide
      integer(i8) :: e

      meets = patterns_by_column(rows, m)
      allocate (owner(meets%n_columns), source=0)
      do j = 1, m
         filled(j) = nint(sum(meets%values(meets%ends(j - 1) + 1:meets%ends(j))))
      end do
      call sort_by_key(filled, maxval([0, filled]), order, ends)
      parent = 0
      visitor = 0
      do k = 1, m
         j = order(k)
         n_met = 0
         fresh = 0
         do e = meets%ends(j - 1) + 1, meets%ends(j)
            i = meets%columns(e)
            if (owner(i) == 0) then
               fresh = fresh + nint(meets%values(e))
               cycle
            end if
            call find_root(parent, owner(i), root)
            if (visitor(root) == j) cycle
            visitor(root) = j
            n_met = n_met + 1
            met(n_met) = root
         end do
         wide = sum(width(met(:n_met)))
         merged = fresh + sum(height(met(:n_met)))
         if (sum(real(height(met(:n_met)), dp)*(wide - width(met(:n_met)))) + &
             real(fresh, dp)*wide >= rows%n_rows - merged .and. merged > 0) cycle
         parent(met(:n_met)) = j
         parent(j) = j
         width(j) = wide + 1
         height(j) = merged
         owner(meets%columns(meets%ends(j - 1) + 1:meets%ends(j))) = j
      end do
      group = 0
      visitor = 0
      k = 0
      do j = 1, m
         if (parent(j) == 0) cycle
         call find_root(parent, j, root)
         if (visitor(root) == 0) k = k + 1
         if (visitor(root) == 0) visitor(root) = k
         group(j) = visitor(root)
      end do
   end function groups_in

   !> For each column, the runs of rows with equal patterns that it is in, with their lengths.
   pure type(sparse_rows) function patterns_by_column(rows, m) result(meets)
      type(sparse_rows), intent(in) :: rows
      integer, intent(in) :: m
      type(sparse_rows) :: runs
      integer(i8) :: used, e
      integer :: first, last

      runs = no_rows(m)
      call runs%reserve(min(rows%n_rows, 2*m), min(rows%n_entries(), 6_i8*m))
      first = 1
      do last = 1, rows%n_rows
         if (last < rows%n_rows) then
            if (is_like_next(rows, last)) cycle
         end if
         call runs%reserve(1, rows%ends(last) - rows%ends(last - 1))
         used = runs%ends(runs%n_rows)
         do e = rows%ends(last - 1) + 1, rows%ends(last)
            if (rows%columns(e) > m) cycle
            used = used + 1
            runs%columns(used) = rows%columns(e)
            runs%values(used) = last - first + 1
         end do
         runs%n_rows = runs%n_rows + 1
         runs%ends(runs%n_rows) = used
         first = last + 1
      end do
      meets = runs%transposed()
   end function patterns_by_column

   pure logical function is_like_next(rows, i)
      type(sparse_rows), intent(in) :: rows
      integer, intent(in) :: i
      integer(i8) :: e, length

      length = rows%ends(i) - rows%ends(i - 1)
      is_like_next = .false.
      if (rows%ends(i + 1) - rows%ends(i) /= length) return
      do e = rows%ends(i - 1) + 1, rows%ends(i)
         if (rows%columns(e) /= rows%columns(e + length)) return
      end do
      is_like_next = .true.
   end function is_like_next

   pure subroutine find_root(parent, j, root)
      integer, intent(inout) :: parent(:)
      integer, intent(in) :: j
      integer, intent(out) :: root

      root = j
      do while (parent(root) /= root)
         parent(root) = parent(parent(root))
         root = parent(root)
      end do
   end subroutine find_root

   !> Whether these groups make the rows so much narrower that a dense triangle would be wasteful.
   pure logical function saves_work(group)
      integer, intent(in) :: group(:)
      real(dp), parameter :: widest_share = 0.7_dp  ! which halves the work
      integer :: sizes(0:size(group) + 1), j

      sizes = 0
      do j = 1, size(group)
         sizes(group(j)) = sizes(group(j)) + 1
      end do
      saves_work = size(group) >= fewest_to_group .and. &
                   sizes(0) + maxval(sizes(1:)) <= widest_share*size(group)
   end function saves_work

   !> A stable sort of keys from 0 to largest. Key k is at order(ends(k - 1) + 1:ends(k)).
   pure subroutine sort_by_key(keys, largest, order, ends)
      integer, intent(in), contiguous :: keys(:)
      integer, intent(in) :: largest
      integer, allocatable, intent(out) :: order(:), ends(:)
      integer :: i, k

      allocate (order(size(keys)))
      allocate (ends(-1:largest + 1), source=0)
      do i = 1, size(keys)
         ends(keys(i) + 1) = ends(keys(i) + 1) + 1
      end do
      do k = 1, largest
         ends(k) = ends(k) + ends(k - 1)
      end do
      do i = 1, size(keys)
         k = ends(keys(i)) + 1
         ends(keys(i)) = k
         order(k) = i
      end do
   end subroutine sort_by_key

end module srrfit_layout
