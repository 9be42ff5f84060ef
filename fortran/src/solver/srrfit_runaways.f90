!> Parameters that have run away, towards infinity or zero: telling them from those that merely
!> happen to be small beside their errors, and choosing where to start them again.
module srrfit_runaways
   use srrfit_base, only: dp
   use srrfit_convergence, only: scatter
   use srrfit_steps, only: local_model
   use srrfit_sweep, only: sweep
   implicit none
   private
   public :: runaway_test, has_strayed, point_of_return

   integer, parameter, public :: most_returns = 3  !< each from ten times further back
   real(dp), parameter :: setback = 10
   !> An error of this many times its value is suspect. A value whose truth is zero is that small
   !> once in 125 fits, and then costs a sweep.
   real(dp), parameter :: dwarfing = 100
   real(dp), parameter :: stretch = 1.5_dp  !< of a suspect value, at the probe
   !> A column that changes by this factor is far from constant. That of a logarithm changes by 1.5.
   real(dp), parameter :: changed = 1.2_dp
   !> Where the error is this many times the value, a sound column changes by next to nothing. That
   !> of a parameter far out can be mere rounding errors, which change by any factor.
   real(dp), parameter :: vast = 1e6_dp, barely_changed = 1.001_dp
   real(dp), parameter :: far = 30  !< times its start, or that part of it: more than a poor guess

   !> An error describes a parameter only if the derivatives hold over some part of it. So a suspect
   !> is moved by half its value, which is under a hundredth of its error, and the others follow as
   !> their correlations say. Sweep for the factor at trial and call tell, until finished.
   type :: runaway_test
      logical :: finished = .true.
      real(dp), allocatable :: trial(:)
      logical, allocatable :: lost(:)  !< the derivatives did not hold
      integer, allocatable, private :: suspects(:)
   contains
      procedure :: begin, tell
   end type runaway_test

contains

   !> Test the parameters at here, which tell must be given again as it is.
   subroutine begin(self, here)
      class(runaway_test), intent(out) :: self
      type(local_model), intent(in) :: here

      allocate (self%lost(size(here%values)), source=.false.)
      self%suspects = here%few_of(is_dwarfed(here, dwarfing))
      call propose(self, here)
   end subroutine begin

   !> The parameters whose errors are this many times their values.
   pure function is_dwarfed(here, ratio)
      type(local_model), intent(in) :: here
      real(dp), intent(in) :: ratio
      logical :: is_dwarfed(size(here%values))

      is_dwarfed = .false.
      associate (solved => here%movable(here%resolved%kept))
         is_dwarfed(solved) = here%resolved%spreads*scatter(here) > &
                              ratio*abs(here%values(solved)) .and. here%values(solved) /= 0
      end associate
   end function is_dwarfed

   subroutine propose(self, here)
      type(runaway_test), intent(inout) :: self
      type(local_model), intent(in) :: here
      real(dp) :: step(size(here%values)), row(size(here%resolved%kept)), aim
      integer :: j

      self%finished = size(self%suspects) == 0
      if (self%finished) return
      j = self%suspects(1)
      aim = stretch*here%values(j)
      if (aim < here%lower(j) .or. aim > here%upper(j)) aim = here%values(j)/stretch
      step = 0
      associate (solved => here%movable(here%resolved%kept), factor => here%resolved%factor)
         row = merge(1, 0, solved == j)
         call factor%solve_transposed(row)
         step(solved) = factor%step(row/maxval(abs(row)))
      end associate
      self%trial = here%reach(step/step(j)*(aim - here%values(j)))
   end subroutine propose

   !> Take the sweep at the trial point.
   subroutine tell(self, here, pass, usable)
      class(runaway_test), intent(inout) :: self
      type(local_model), intent(in) :: here
      type(sweep), intent(in) :: pass
      logical, intent(in) :: usable
      real(dp) :: norms(size(here%values)), factor
      logical :: is_vast(size(here%values))

      norms = 0
      if (usable) norms = pass%factor%column_norms()
      is_vast = is_dwarfed(here, vast)
      factor = merge(barely_changed, changed, is_vast(self%suspects(1)))
      associate (solved => here%movable(here%resolved%kept))
         self%lost(self%suspects(1)) = any(norms(solved) > factor*here%norms(solved) .or. &
                                           factor*norms(solved) < here%norms(solved))
      end associate
      self%suspects = self%suspects(2:)
      call propose(self, here)
   end subroutine tell

   !> The parameters that have gone far from their starts, to where the data say nothing of them.
   pure function has_strayed(here, start) result(strayed)
      type(local_model), intent(in) :: here
      real(dp), intent(in) :: start(:)
      logical :: strayed(size(start)), held(size(start))

      held = .false.
      held(here%movable) = .true.
      held(here%movable(here%resolved%kept)) = .false.
      strayed = (held .or. is_dwarfed(here, dwarfing)) .and. start /= 0 .and. &
                (abs(here%values) > far*abs(start) .or. far*abs(here%values) < abs(start))
   end function has_strayed

   !> A parameter often runs away while the others are still far off. So those keep what they have
   !> learnt, and it goes back to its start; in later rounds beyond, away from where it ran.
   pure function point_of_return(here, start, strayed, round) result(point)
      type(local_model), intent(in) :: here
      real(dp), intent(in) :: start(:)
      logical, intent(in) :: strayed(:)
      integer, intent(in) :: round
      real(dp) :: point(size(start))

      point = start*merge(1/setback, setback, abs(here%values) > abs(start))**(round - 1)
      point = max(here%lower, min(here%upper, merge(point, here%values, strayed)))
   end function point_of_return

end module srrfit_runaways
