!> Some rows of a long formula's data, on which a search costs little.
module srrfit_subset
   use srrfit_base, only: dp, i8, is_finite
   use srrfit_chance, only: chance
   use srrfit_part, only: part
   use srrfit_source, only: row_source
   implicit none
   private
   public :: subset

   !> It must stay where it is while its part is in use.
   type :: subset
      class(row_source), allocatable :: source
      real(dp), allocatable :: columns(:, :), y(:), sigma(:), residuals(:)
   contains
      procedure :: take, gather
   end type subset

contains

   !> One row in use from each of n stretches, at random: evenly spaced ones would alias a wave.
   type(part) function take(self, whole, n) result(some)
      class(subset), intent(out), target :: self
      type(part), intent(in) :: whole
      integer, intent(in) :: n
      type(chance) :: dice
      integer(i8) :: rows(n), first, length, offset, k
      integer :: stretch, taken

      taken = 0
      do stretch = 1, n
         first = (stretch - 1)*size(whole%y, kind=i8)/n + 1
         length = stretch*size(whole%y, kind=i8)/n + 1 - first
         offset = int(dice%uniform()*real(length, dp), i8)
         do k = 0, length - 1
            rows(taken + 1) = first + mod(offset + k, length)
            if (is_finite(whole%noise%sigma_of(rows(taken + 1)))) exit
         end do
         if (k < length) taken = taken + 1
      end do
      some = self%gather([whole], spread(1, 1, taken), rows(:taken))
   end function take

   !> These rows of these parts, which have the same formula. Its slots become the parameters.
   type(part) function gather(self, parts, places, rows) result(some)
      class(subset), intent(out), target :: self
      type(part), intent(in) :: parts(:)
      integer, intent(in) :: places(:)
      integer(i8), intent(in) :: rows(:)
      integer :: k

      associate (first => parts(max(1, maxval(places))), n => size(rows))
         allocate (self%columns(n, size(first%source%data, 2)))
         allocate (self%y(n), self%sigma(n), self%residuals(n))
         allocate (self%source, source=first%source)
         some%noise%law = first%noise%law
      end associate
      do k = 1, size(rows)
         self%columns(k, :) = parts(places(k))%source%data(rows(k), :)
         self%y(k) = parts(places(k))%y(rows(k))
         self%sigma(k) = parts(places(k))%noise%sigma_of(rows(k))
      end do
      call self%source%read_from(self%columns)
      some%y => self%y
      some%x => self%columns
      some%noise%sigma => self%sigma
      some%residuals => self%residuals
      some%source => self%source
   end function gather

end module srrfit_subset
