!> The cells of a global fit. A cell is the rows, of any parts, that have the same formula and the
!> same parameter in each of its slots. So a cell can be fitted by itself, as a single curve is.
module srrfit_cells
   use srrfit_base, only: dp, order_of, i8, is_finite
   use srrfit_part, only: part
   implicit none
   private
   public :: cell, find_cells, spaced

   type :: cell
      integer :: model = 0  !< the first part that has its formula, or its own part
      integer, allocatable :: members(:)  !< the parameter in each slot, or 0 if that is not used
      !> For each of its data that is in use: the part, and the row there. They are in the order of
      !> x.
      integer, allocatable :: places(:)
      integer(i8), allocatable :: rows(:)
   contains
      procedure :: parameters
   end type cell

contains

   !> The parameters that the cell has.
   pure function parameters(self)
      class(cell), intent(in) :: self
      integer, allocatable :: parameters(:)
      parameters = pack(self%members, self%members > 0)
   end function parameters

   !> Up to so many of the numbers from 1 to n, evenly spaced.
   pure function spaced(n, most) result(places)
      integer, intent(in) :: n, most
      integer :: places(min(n, most)), k
      places = [(1 + nint(real(k, dp)*(n - 1)/max(1, size(places) - 1)), k=0, size(places) - 1)]
   end function spaced

   !> In the order in which they first appear.
   subroutine find_cells(parts, n_parameters, cells)
      type(part), intent(in) :: parts(:)
      integer, intent(in) :: n_parameters
      type(cell), allocatable, intent(out) :: cells(:)
      integer, allocatable :: owners(:), chains(:), heads(:), members(:), lengths(:)
      integer(i8) :: i, done
      integer :: k, model, n, last

      allocate (cells(16), chains(16), lengths(16))
      allocate (heads(0:4*n_parameters), source=0)
      allocate (owners(sum([(size(parts(k)%y, kind=i8), k=1, size(parts))])), source=0)
      n = 0
      done = 0
      do k = 1, size(parts)
         model = first_with_model(parts, k)
         last = 0
         do i = 1, size(parts(k)%y, kind=i8)
            if (.not. is_finite(parts(k)%noise%sigma_of(i))) cycle
            if (last == 0 .or. changes_at(parts(k), i)) then
               members = members_in(parts(k), i)
               last = cell_of(model, members)
            end if
            owners(done + i) = last
            lengths(last) = lengths(last) + 1
         end do
         done = done + size(parts(k)%y, kind=i8)
      end do
      cells = cells(:n)
      call fill_cells(parts, owners, lengths(:n), cells)

   contains

      !> By a hash table whose collisions are chained.
      integer function cell_of(model, members) result(c)
         integer, intent(in) :: model, members(:)
         type(cell), allocatable :: more(:)
         integer :: bucket, j

         bucket = model
         do j = 1, size(members)
            bucket = int(mod(31_i8*bucket + members(j), size(heads, kind=i8)))
         end do
         c = heads(bucket)
         do while (c > 0)
            if (cells(c)%model == model) then
               if (all(cells(c)%members == members)) return
            end if
            c = chains(c)
         end do
         if (n == size(cells)) then
            allocate (more(2*n))
            more(:n) = cells
            call move_alloc(more, cells)
            chains = [chains, chains]
            lengths = [lengths, lengths]
         end if
         n = n + 1
         c = n
         cells(c)%model = model
         cells(c)%members = members
         lengths(c) = 0
         chains(c) = heads(bucket)
         heads(bucket) = c
      end function cell_of

   end subroutine find_cells

   !> A model that cannot be given other rows is like no other.
   integer function first_with_model(parts, k) result(first)
      type(part), intent(in) :: parts(:)
      integer, intent(in) :: k

      do first = 1, k - 1
         if (.not. (parts(first)%has_formula() .and. parts(k)%has_formula())) cycle
         if (parts(first)%noise%law /= parts(k)%noise%law .or. parts(k)%source%mixes_rows) cycle
         if (size(parts(first)%source%data, 2) /= size(parts(k)%source%data, 2)) cycle
         if (parts(first)%source%formula%is_same(parts(k)%source%formula)) return
      end do
      first = k
   end function first_with_model

   !> Whether row i may have other members than the last row in use before it.
   pure logical function changes_at(data, i)
      type(part), intent(in) :: data
      integer(i8), intent(in) :: i

      changes_at = associated(data%members) .and. i > 1
      if (changes_at) changes_at = any(data%members%codes(i, :) /= data%members%codes(i - 1, :)) &
                                   .or. .not. is_finite(data%noise%sigma_of(i - 1))
   end function changes_at

   function members_in(data, row) result(members)
      type(part), intent(in) :: data
      integer(i8), intent(in) :: row
      integer, allocatable :: members(:)
      integer :: k

      if (associated(data%members)) then
         allocate (members(size(data%members%base)))
         do k = 1, size(members)
            call data%members%in_rows(k, row, members(k:k))
         end do
         return
      end if
      associate (used => data%source%formula%parameters_used())
         members = [(merge(k, 0, used(k)), k=1, size(used))]
      end associate
   end function members_in

   subroutine fill_cells(parts, owners, lengths, cells)
      type(part), intent(in) :: parts(:)
      integer, intent(in) :: owners(:), lengths(:)
      type(cell), intent(inout) :: cells(:)
      integer :: filled(size(cells)), k, c
      integer(i8) :: i, done

      do c = 1, size(cells)
         allocate (cells(c)%places(lengths(c)), cells(c)%rows(lengths(c)))
      end do
      filled = 0
      done = 0
      do k = 1, size(parts)
         do i = 1, size(parts(k)%y, kind=i8)
            c = owners(done + i)
            if (c == 0) cycle
            filled(c) = filled(c) + 1
            cells(c)%places(filled(c)) = k
            cells(c)%rows(filled(c)) = i
         end do
         done = done + size(parts(k)%y, kind=i8)
      end do
      do c = 1, size(cells)
         call sort_by_x(parts, cells(c))
      end do
   end subroutine fill_cells

   subroutine sort_by_x(parts, one)
      type(part), intent(in) :: parts(:)
      type(cell), intent(inout) :: one
      integer, allocatable :: order(:)
      integer :: k

      if (.not. associated(parts(one%model)%x)) return
      if (size(parts(one%model)%x, 2) /= 1) return
      order = order_of([(parts(one%places(k))%x(one%rows(k), 1), k=1, size(one%rows))])
      one%places = one%places(order)
      one%rows = one%rows(order)
   end subroutine sort_by_x

end module srrfit_cells
