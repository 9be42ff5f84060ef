!> A source of a model's rows.
module srrfit_source
   use srrfit_base, only: dp, i8, eps
   use srrfit_formula, only: formula
   use srrfit_shifts, only: x_errors
   use srrfit_sparse, only: sparse_rows
   implicit none
   private
   public :: row_source, member_map

   !> Which parameter each of a model's few slots stands for, row by row. In row i, slot k is
   !> parameter base(k), plus codes(i, index(k)) if it has an index; a negative code is none.
   type :: member_map
      integer, allocatable :: base(:), index(:)
      integer, pointer :: codes(:, :) => null()  !< the caller's
   contains
      procedure :: in_rows, of_slot
   end type member_map

   !> A task asks a source what it can do, and never tests its type.
   type, abstract :: row_source
      real(dp), allocatable :: point(:)  !< every parameter
      integer, allocatable :: columns(:)  !< the parameters whose derivatives are wanted
      logical :: thread_safe = .true.
      integer :: scratch_size = 0
      integer :: cost = 0  !< operations for each row, beyond reading and folding it
      !> A sparse source lists its rows. If it has members, its columns are the slots.
      logical :: sparse = .false.
      type(member_map), allocatable :: members
      integer, allocatable :: places(:)  !< of each parameter among those wanted, or 0
      !> A source that has a formula shows how its parameters enter, and can read other data.
      type(formula) :: formula
      real(dp), pointer, contiguous :: data(:, :) => null()  !< the formula's columns
      logical :: mixes_rows = .false.  !< so that it cannot be given only some of them
      logical :: runs_in_lanes = .false.
      real(dp) :: value_noise = eps  !< the relative error of its values
      logical :: is_rough = .false.  !< a few digits will do, as they do for the draws of a search
      type(x_errors) :: errors  !< set by each sweep; with sigma_x, the rows are a stand-in's
   contains
      procedure :: move_to, stand_at => move_to, list, list_slots => list, has_formula, read_from
      procedure(fill_rows), deferred :: fill
   end type row_source

   abstract interface
      !> The model's values for the rows from first on, and the weighted derivatives if a block is
      !> given. scratch is this thread's, and keeps its contents until fresh is true again.
      subroutine fill_rows(self, first, weights, values, scratch, fresh, block)
         import :: row_source, dp, i8
         implicit none
         class(row_source), intent(in) :: self
         integer(i8), intent(in) :: first
         real(dp), intent(in), contiguous :: weights(:)
         real(dp), intent(out), contiguous :: values(:)
         real(dp), intent(inout), contiguous :: scratch(:)
         logical, intent(in) :: fresh
         real(dp), intent(inout), contiguous, optional :: block(:, :)
      end subroutine fill_rows
   end interface

contains

   !> Stand at a point, for the derivatives by the parameters in columns.
   subroutine move_to(self, point, columns)
      class(row_source), intent(inout) :: self
      real(dp), intent(in) :: point(:)
      integer, intent(in) :: columns(:)
      integer :: j

      self%point = point
      if (allocated(self%members)) then
         self%columns = [(j, j=1, size(self%members%base))]
      else
         self%columns = columns
      end if
      if (.not. self%sparse) return
      self%places = spread(0, 1, size(point))
      self%places(columns) = [(j, j=1, size(columns))]
   end subroutine move_to

   !> Whether the source knows how its parameters enter the model.
   pure logical function has_formula(self)
      class(row_source), intent(in) :: self
      has_formula = self%formula%n_nodes > 0
   end function has_formula

   !> Read these columns, which must outlive the source. With members, the formula's parameters are
   !> slots; without, they are the parameters of the fit.
   subroutine read_from(self, data, members)
      class(row_source), intent(inout) :: self
      real(dp), intent(in), contiguous, target :: data(:, :)
      type(member_map), intent(in), optional :: members

      self%data => data
      self%sparse = present(members)
      if (allocated(self%members)) deallocate (self%members)
      if (present(members)) self%members = members
   end subroutine read_from

   !> As fill, but add the unweighted derivatives to rows, with the parameters as their columns.
   recursive subroutine list(self, first, values, scratch, fresh, rows)
      class(row_source), intent(in) :: self
      integer(i8), intent(in) :: first
      real(dp), intent(out), contiguous :: values(:)
      real(dp), intent(inout), contiguous :: scratch(:)
      logical, intent(in) :: fresh
      type(sparse_rows), intent(inout) :: rows
      real(dp) :: block(size(values), size(self%columns))
      integer :: members(size(values), size(self%columns)), i, k
      integer(i8) :: used

      call self%fill(first, spread(1.0_dp, 1, size(values)), values, scratch, fresh, block)
      do k = 1, size(self%columns)
         call self%members%in_rows(k, first, members(:, k))
      end do
      call rows%reserve(size(values), size(block, kind=i8))
      used = rows%n_entries()
      do i = 1, size(values)
         do k = 1, size(self%columns)
            if (members(i, k) == 0) cycle
            used = used + 1
            rows%columns(used) = members(i, k)
            rows%values(used) = block(i, k)
         end do
         rows%ends(rows%n_rows + i) = used
      end do
      rows%n_rows = rows%n_rows + size(values)
   end subroutine list

   !> The parameter that a slot stands for in the rows from first on, or 0.
   pure subroutine in_rows(self, slot, first, members)
      class(member_map), intent(in) :: self
      integer, intent(in) :: slot
      integer(i8), intent(in) :: first
      integer, intent(out) :: members(:)

      if (self%index(slot) == 0) then
         members = self%base(slot)
      else
         members = self%codes(first:first + size(members) - 1, self%index(slot))
         members = merge(self%base(slot) + members, 0, members >= 0)
      end if
   end subroutine in_rows

   !> The parameters that a slot stands for: one, or those of all the rows that have any.
   pure function of_slot(self, slot) result(members)
      class(member_map), intent(in) :: self
      integer, intent(in) :: slot
      integer, allocatable :: members(:)

      if (self%index(slot) == 0) then
         members = [self%base(slot)]
      else
         associate (codes => self%codes(:, self%index(slot)))
            members = self%base(slot) + pack(codes, codes >= 0)
         end associate
      end if
   end function of_slot

end module srrfit_source
