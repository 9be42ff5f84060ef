!> Matrices that store only some entries of each row, in any order. Entries in one place add up.
module srrfit_sparse
   use srrfit_base, only: dp, i8, norm
   implicit none
   private
   public :: sparse_rows, row_sum, no_rows, nonzeros_of

   !> Row i has the entries ends(i - 1) + 1 to ends(i). The arrays may have room to spare.
   type :: sparse_rows
      integer :: n_rows = 0, n_columns = 0
      integer(i8), allocatable :: ends(:)
      integer, allocatable :: columns(:)
      real(dp), allocatable :: values(:)
   contains
      procedure :: n_entries, reserve, add_row, add_nonzeros, append, scale_rows
      procedure :: dense, transposed, picked, renumbered, times_rows
      procedure :: row_norms, column_norms, row_lengths
   end type sparse_rows

   !> A row that is being added up, at a cost that follows its entries and not its length.
   type :: row_sum
      integer :: n = 0
      integer, allocatable :: columns(:), slot(:)
      real(dp), allocatable :: values(:)
   contains
      procedure :: begin, add, add_multiple, put_in
   end type row_sum

contains

   !> An empty matrix of this width.
   pure type(sparse_rows) function no_rows(n_columns) result(matrix)
      integer, intent(in) :: n_columns

      matrix%n_columns = n_columns
      allocate (matrix%ends(0:0), source=0_i8)
      allocate (matrix%columns(0), matrix%values(0))
   end function no_rows

   !> A dense matrix without its zeros.
   pure type(sparse_rows) function nonzeros_of(full) result(matrix)
      real(dp), intent(in) :: full(:, :)
      integer :: columns(size(full, 2)), i

      matrix = no_rows(size(full, 2))
      columns = [(i, i=1, size(columns))]
      do i = 1, size(full, 1)
         call matrix%add_nonzeros(columns, full(i, :))
      end do
   end function nonzeros_of

   !> In all the rows.
   pure integer(i8) function n_entries(self)
      class(sparse_rows), intent(in) :: self
      n_entries = self%ends(self%n_rows)
   end function n_entries

   !> Make room for this many more rows and entries.
   pure subroutine reserve(self, rows, entries)
      class(sparse_rows), intent(inout) :: self
      integer, intent(in) :: rows
      integer(i8), intent(in) :: entries
      integer(i8), allocatable :: ends(:)
      integer, allocatable :: columns(:)
      real(dp), allocatable :: values(:)
      integer(i8) :: used

      if (self%n_rows + rows >= size(self%ends)) then
         allocate (ends(0:self%n_rows + max(rows, self%n_rows)))
         ends(:self%n_rows) = self%ends(:self%n_rows)
         call move_alloc(ends, self%ends)
      end if
      used = self%ends(self%n_rows)
      if (used + entries <= size(self%values, kind=i8)) return
      allocate (columns(used + max(entries, used)), values(used + max(entries, used)))
      columns(:used) = self%columns(:used)
      values(:used) = self%values(:used)
      call move_alloc(columns, self%columns)
      call move_alloc(values, self%values)
   end subroutine reserve

   !> Add a row below the others.
   pure subroutine add_row(self, columns, values)
      class(sparse_rows), intent(inout) :: self
      integer, intent(in) :: columns(:)
      real(dp), intent(in) :: values(:)
      integer(i8) :: used

      call reserve(self, 1, size(columns, kind=i8))
      used = self%ends(self%n_rows)
      self%columns(used + 1:used + size(columns)) = columns
      self%values(used + 1:used + size(columns)) = values
      self%n_rows = self%n_rows + 1
      self%ends(self%n_rows) = used + size(columns)
   end subroutine add_row

   !> The same without its zeros, except for the first entry if that is a pivot.
   pure subroutine add_nonzeros(self, columns, values, has_pivot)
      class(sparse_rows), intent(inout) :: self
      integer, intent(in) :: columns(:)
      real(dp), intent(in) :: values(:)
      logical, intent(in), optional :: has_pivot
      integer(i8) :: used
      integer :: k, kept

      kept = 0
      if (present(has_pivot)) kept = merge(1, 0, has_pivot)
      call reserve(self, 1, size(columns, kind=i8))
      used = self%ends(self%n_rows)
      do k = 1, size(columns)
         if (values(k) == 0 .and. k > kept) cycle
         used = used + 1
         self%columns(used) = columns(k)
         self%values(used) = values(k)
      end do
      self%n_rows = self%n_rows + 1
      self%ends(self%n_rows) = used
   end subroutine add_nonzeros

   !> Add the rows of another matrix below these.
   pure subroutine append(self, other)
      class(sparse_rows), intent(inout) :: self
      type(sparse_rows), intent(in) :: other
      integer(i8) :: used, more

      used = self%n_entries()
      more = other%n_entries()
      call reserve(self, other%n_rows, more)
      self%columns(used + 1:used + more) = other%columns(:more)
      self%values(used + 1:used + more) = other%values(:more)
      self%ends(self%n_rows + 1:self%n_rows + other%n_rows) = used + other%ends(1:other%n_rows)
      self%n_rows = self%n_rows + other%n_rows
   end subroutine append

   !> Multiply each row by its scale.
   pure subroutine scale_rows(self, scales)
      class(sparse_rows), intent(inout) :: self
      real(dp), intent(in) :: scales(:)
      integer :: i

      do i = 1, self%n_rows
         associate (row => self%values(self%ends(i - 1) + 1:self%ends(i)))
            row = row*scales(i)
         end associate
      end do
   end subroutine scale_rows

   !> With all its zeros.
   pure function dense(self)
      class(sparse_rows), intent(in) :: self
      real(dp), allocatable :: dense(:, :)
      integer(i8) :: e
      integer :: i

      allocate (dense(self%n_rows, self%n_columns), source=0.0_dp)
      do i = 1, self%n_rows
         do e = self%ends(i - 1) + 1, self%ends(i)
            dense(i, self%columns(e)) = dense(i, self%columns(e)) + self%values(e)
         end do
      end do
   end function dense

   !> A row for each column.
   pure type(sparse_rows) function transposed(self) result(turned)
      class(sparse_rows), intent(in) :: self
      integer(i8) :: next(self%n_columns), e
      integer :: i, j

      turned = no_rows(self%n_rows)
      call reserve(turned, self%n_columns, self%n_entries())
      turned%n_rows = self%n_columns
      next = 0
      do e = 1, self%n_entries()
         next(self%columns(e)) = next(self%columns(e)) + 1
      end do
      do j = 1, self%n_columns
         turned%ends(j) = turned%ends(j - 1) + next(j)
         next(j) = turned%ends(j - 1)
      end do
      do i = 1, self%n_rows
         do e = self%ends(i - 1) + 1, self%ends(i)
            j = self%columns(e)
            next(j) = next(j) + 1
            turned%columns(next(j)) = i
            turned%values(next(j)) = self%values(e)
         end do
      end do
   end function transposed

   !> These rows, in this order. The number 0 gives an empty one.
   pure type(sparse_rows) function picked(self, rows) result(some)
      class(sparse_rows), intent(in) :: self
      integer, intent(in) :: rows(:)
      integer(i8) :: first, last
      integer :: k

      some = no_rows(self%n_columns)
      call reserve(some, size(rows), sum(self%ends(rows) - self%ends(max(0, rows - 1))))
      do k = 1, size(rows)
         first = self%ends(max(0, rows(k) - 1)) + 1
         last = self%ends(rows(k))
         call add_row(some, self%columns(first:last), self%values(first:last))
      end do
   end function picked

   !> With column j moved to places(j), or left out if that is 0.
   pure type(sparse_rows) function renumbered(self, places, n_columns) result(moved)
      class(sparse_rows), intent(in) :: self
      integer, intent(in) :: places(:), n_columns
      integer(i8) :: e, used
      integer :: i

      moved = no_rows(n_columns)
      call reserve(moved, self%n_rows, self%n_entries())
      moved%n_rows = self%n_rows
      used = 0
      do i = 1, self%n_rows
         do e = self%ends(i - 1) + 1, self%ends(i)
            if (places(self%columns(e)) == 0) cycle
            used = used + 1
            moved%columns(used) = places(self%columns(e))
            moved%values(used) = self%values(e)
         end do
         moved%ends(i) = used
      end do
   end function renumbered

   !> The product of two matrices.
   pure type(sparse_rows) function times_rows(self, other) result(both)
      class(sparse_rows), intent(in) :: self
      type(sparse_rows), intent(in) :: other
      type(row_sum) :: row
      integer(i8) :: e
      integer :: i

      both = no_rows(other%n_columns)
      call row%begin(other%n_columns)
      do i = 1, self%n_rows
         do e = self%ends(i - 1) + 1, self%ends(i)
            call row%add_multiple(self%values(e), other, self%columns(e))
         end do
         call row%put_in(both)
      end do
   end function times_rows

   !> Of a matrix that has no two entries in one place.
   pure function row_norms(self) result(norms)
      class(sparse_rows), intent(in) :: self
      real(dp) :: norms(self%n_rows)
      integer :: i

      do i = 1, self%n_rows
         norms(i) = norm(self%values(self%ends(i - 1) + 1:self%ends(i)))
      end do
   end function row_norms

   !> Likewise.
   pure function column_norms(self) result(norms)
      class(sparse_rows), intent(in) :: self
      real(dp) :: norms(self%n_columns), largest(self%n_columns)
      integer(i8) :: e

      largest = tiny(1.0_dp)
      norms = 0
      do e = 1, self%n_entries()
         largest(self%columns(e)) = max(largest(self%columns(e)), abs(self%values(e)))
      end do
      do e = 1, self%n_entries()
         associate (j => self%columns(e))
            norms(j) = norms(j) + (self%values(e)/largest(j))**2
         end associate
      end do
      norms = largest*sqrt(norms)
   end function column_norms

   !> How many entries each row has.
   pure function row_lengths(self) result(lengths)
      class(sparse_rows), intent(in) :: self
      integer :: lengths(self%n_rows)
      lengths = int(self%ends(1:self%n_rows) - self%ends(:self%n_rows - 1))
   end function row_lengths

   !> Prepare for rows of this length.
   pure subroutine begin(self, length)
      class(row_sum), intent(inout) :: self
      integer, intent(in) :: length
      allocate (self%columns(length), self%values(length))
      allocate (self%slot(length), source=0)
   end subroutine begin

   !> Add to one entry.
   pure subroutine add(self, column, value)
      class(row_sum), intent(inout) :: self
      integer, intent(in) :: column
      real(dp), intent(in) :: value

      if (self%slot(column) == 0) then
         self%n = self%n + 1
         self%slot(column) = self%n
         self%columns(self%n) = column
         self%values(self%n) = value
      else
         self%values(self%slot(column)) = self%values(self%slot(column)) + value
      end if
   end subroutine add

   !> Add a multiple of row i of a matrix.
   pure subroutine add_multiple(self, multiple, matrix, i)
      class(row_sum), intent(inout) :: self
      real(dp), value :: multiple
      type(sparse_rows), intent(in) :: matrix
      integer, value :: i
      integer(i8) :: e

      do e = matrix%ends(i - 1) + 1, matrix%ends(i)
         call add(self, matrix%columns(e), multiple*matrix%values(e))
      end do
   end subroutine add_multiple

   !> Add the sum below a matrix's rows, and begin the next.
   pure subroutine put_in(self, matrix)
      class(row_sum), intent(inout) :: self
      type(sparse_rows), intent(inout) :: matrix
      integer :: k

      call add_nonzeros(matrix, self%columns(:self%n), self%values(:self%n))
      do k = 1, self%n
         self%slot(self%columns(k)) = 0
      end do
      self%n = 0
   end subroutine put_in

end module srrfit_sparse
