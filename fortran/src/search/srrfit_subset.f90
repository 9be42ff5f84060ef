!> Some rows of a long formula's data, on which a search costs little.
module srrfit_subset
   use srrfit_base, only: dp, i8, is_finite
   use srrfit_chance, only: chance
   use srrfit_formula_source, only: formula_source
   use srrfit_part, only: part
   implicit none
   private
   public :: subset

   type :: subset
      type(formula_source) :: source
      real(dp), allocatable :: columns(:, :), y(:), sigma(:), residuals(:)
   contains
      procedure :: take
   end type subset

contains

   !> One row in use from each of n stretches, at random: evenly spaced ones would alias a wave.
   !> The subset must stay where it is while its part is in use.
   type(part) function take(self, whole, source, n) result(some)
      class(subset), intent(out), target :: self
      type(part), intent(in) :: whole
      type(formula_source), intent(in) :: source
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
      self%columns = source%data(rows(:taken), :)
      self%y = whole%y(rows(:taken))
      self%sigma = [(whole%noise%sigma_of(rows(k)), k=1, taken)]
      allocate (self%residuals(taken))
      self%source = source
      self%source%data => self%columns
      some%y => self%y
      some%noise%sigma => self%sigma
      some%residuals => self%residuals
      some%source => self%source
   end function take

end module srrfit_subset
