!> The minimisations that make up a fit of counts. From a good start there is one. Otherwise least
!> squares comes first, and then the floor under the variance is lowered as far as it matters.
module srrfit_count_route
   use srrfit_base, only: dp
   use srrfit_counts, only: rough_counts, exact_counts, lifted_counts, floored, negative
   use srrfit_steps, only: local_model
   use srrfit_sweep, only: sweep
   implicit none
   private
   public :: count_route

   type :: count_route
      !> Free parameters whose errors come from the floor, since they hold the model at zero.
      logical, allocatable :: at_zero(:)
      real(dp), allocatable, private :: norms(:)  !< of the columns, at the level before the exact
      logical, private :: judged = .false.
   contains
      procedure :: starts_poorly, goes_on
   end type count_route

contains

   !> Of the first sweep: whether scoring would crawl from there. If so, level is the one to take.
   logical function starts_poorly(self, pass, level)
      class(count_route), intent(inout) :: self
      type(sweep), intent(in) :: pass
      integer, intent(inout) :: level
      real(dp), parameter :: a_row = 4, anyway = 50  ! of the deviance: as far as a profile goes

      starts_poorly = .not. (self%judged .or. pass%loss**2 < a_row*pass%n_rows + anyway)
      self%judged = .true.
      if (starts_poorly) level = rough_counts
   end function starts_poorly

   !> Take the end of a minimisation, and tell whether another follows, at the new level.
   logical function goes_on(self, here, converged, level)
      class(count_route), intent(inout) :: self
      type(local_model), intent(in) :: here
      logical, intent(in) :: converged
      integer, intent(inout) :: level
      real(dp), parameter :: steeper = 3  ! a column that the floor sets grows a thousandfold

      goes_on = level < lifted_counts
      if (level < exact_counts) then
         if (level == exact_counts - 1) self%norms = here%norms
         level = merge(level + 1, exact_counts, level == rough_counts &
            .or. here%moments(floored) > 0)
         if (.not. allocated(self%norms)) self%norms = [real(dp) ::]
      else if (.not. allocated(self%norms) .and. (here%moments(floored) > 0 .or. .not. converged)) &
         then
         level = rough_counts + 1
      else if (level == exact_counts) then
         self%at_zero = spread(.false., 1, size(here%norms))
         if (here%moments(floored) > 0) then
            if (size(self%norms) > 0) self%at_zero(here%movable) = here%norms(here%movable) &
               > steeper*self%norms(here%movable)
         end if
         goes_on = here%moments(negative) > 0 .and. size(here%norms) > 0
         if (goes_on) level = lifted_counts
      end if
   end function goes_on

end module srrfit_count_route
