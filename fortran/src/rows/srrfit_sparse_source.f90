!> A design or a Jacobian in compressed rows, as a source. It is never copied.
module srrfit_sparse_source
   use srrfit_base, only: dp, i8
   use srrfit_source, only: row_source
   use srrfit_sparse, only: sparse_rows
   implicit none
   private
   public :: sparse_source

   type, extends(row_source) :: sparse_source
      type(sparse_rows), pointer :: design => null()
      !> Given when the rows are a Jacobian's. Otherwise the model is design*point.
      real(dp), pointer, contiguous :: values(:) => null()
   contains
      procedure :: view, fill, list
   end type sparse_source

contains

   !> Read this design, which must outlive the source.
   subroutine view(self, design)
      class(sparse_source), intent(inout) :: self
      type(sparse_rows), intent(in), target :: design

      self%design => design
      self%sparse = .true.
   end subroutine view

   !> The values alone. The derivatives are listed, so a block is never asked for.
   subroutine fill(self, first, weights, values, scratch, fresh, block)
      class(sparse_source), intent(in) :: self
      integer(i8), intent(in) :: first
      real(dp), intent(in), contiguous :: weights(:)
      real(dp), intent(out), contiguous :: values(:)
      real(dp), intent(inout), contiguous :: scratch(:)
      logical, intent(in) :: fresh
      real(dp), intent(inout), contiguous, optional :: block(:, :)
      integer :: i

      if (fresh) scratch = 0  ! it is empty: a design needs none
      if (present(block)) block(:size(weights), :) = 0
      if (associated(self%values)) then
         values = self%values(first:first + size(values) - 1)
         return
      end if
      do i = 1, size(values)
         associate (low => self%design%ends(first + i - 2) + 1, &
            high => self%design%ends(first + i - 1))
            values(i) = sum(self%design%values(low:high)*self%point(self%design%columns(low:high)))
         end associate
      end do
   end subroutine fill

   !> These rows of the design.
   subroutine list(self, first, values, scratch, fresh, rows)
      class(sparse_source), intent(in) :: self
      integer(i8), intent(in) :: first
      real(dp), intent(out), contiguous :: values(:)
      real(dp), intent(inout), contiguous :: scratch(:)
      logical, intent(in) :: fresh
      type(sparse_rows), intent(inout) :: rows
      integer :: i

      call self%fill(first, [real(dp) ::], values, scratch, fresh)
      call rows%append(self%design%picked([(int(first) + i, i=0, size(values) - 1)]))
   end subroutine list

end module srrfit_sparse_source
