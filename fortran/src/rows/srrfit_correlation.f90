!> Correlated data. Rows that have been divided by their sigma are made independent by whitening:
!> dividing them by the transposed Cholesky factor of their correlation matrix.
module srrfit_correlation
   use srrfit_base, only: dp, i8, indices_of
   use srrfit_sparse, only: sparse_rows, no_rows
   use srrfit_whitening, only: whiten
   implicit none
   private
   public :: correlation, full_correlation

   !> A row that is left out is correlated with no other, so that it stays zero.
   type, abstract :: correlation
      integer(i8) :: n_rows = 0
      real(dp) :: gain = 1  !< the most by which whitening enlarges rounding errors
   contains
      procedure(make_independent), deferred :: whiten
      procedure :: whiten_listed
   end type correlation

   !> Any correlation matrix, by its upper Cholesky factor, which belongs to the caller.
   type, extends(correlation) :: full_correlation
      real(dp), pointer, contiguous :: root(:, :) => null()
   contains
      procedure :: view, whiten => whiten_fully
   end type full_correlation

   abstract interface
      pure subroutine make_independent(self, columns)
         import :: correlation, dp
         implicit none
         class(correlation), intent(in) :: self
         real(dp), intent(inout), contiguous :: columns(:, :)
      end subroutine make_independent
   end interface

contains

   !> Whiten sparse rows. Each gets an entry for every column that any of them has.
   subroutine whiten_listed(self, rows)
      class(correlation), intent(in) :: self
      type(sparse_rows), intent(inout) :: rows
      real(dp), allocatable :: full(:, :)
      integer, allocatable :: filled(:), places(:)
      integer(i8) :: e
      integer :: i

      allocate (places(rows%n_columns), source=0)
      do e = 1, rows%n_entries()
         places(rows%columns(e)) = 1
      end do
      filled = indices_of(places > 0)
      places(filled) = [(i, i=1, size(filled))]
      rows = rows%renumbered(places, size(filled))
      full = rows%dense()
      call self%whiten(full)
      rows = no_rows(size(places))
      do i = 1, size(full, 1)
         call rows%add_row(filled, full(i, :))
      end do
   end subroutine whiten_listed

   !> Use this factor, which must outlive the correlation.
   subroutine view(self, root)
      class(full_correlation), intent(inout) :: self
      real(dp), intent(in), contiguous, target :: root(:, :)
      integer :: i

      self%root => root
      self%n_rows = size(root, 1)
      self%gain = 1/minval([(root(i, i), i=1, size(root, 1)), 1.0_dp])
   end subroutine view

   !> Whiten columns that have a value for each datum.
   pure subroutine whiten_fully(self, columns)
      class(full_correlation), intent(in) :: self
      real(dp), intent(inout), contiguous :: columns(:, :)
      call whiten(self%root, columns)
   end subroutine whiten_fully

end module srrfit_correlation
