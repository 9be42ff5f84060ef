!> A source of a model's rows.
module srrfit_source
   use srrfit_base, only: dp, i8
   implicit none
   private
   public :: row_source

   type, abstract :: row_source
      real(dp), allocatable :: point(:)  !< every parameter
      integer, allocatable :: columns(:)  !< the parameters whose derivatives are wanted
      logical :: thread_safe = .true.
      integer :: scratch_size = 0
      integer :: cost = 0  !< operations for each row, beyond reading and folding it
   contains
      procedure :: move_to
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

      self%point = point
      self%columns = columns
   end subroutine move_to

end module srrfit_source
