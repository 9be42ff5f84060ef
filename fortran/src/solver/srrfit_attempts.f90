!> Judging how the solver's attempts at one minimisation have ended.
module srrfit_attempts
   use srrfit_base, only: dp, noise_margin, norm
   use srrfit_convergence, only: scatter
   use srrfit_status, only: running, converged
   use srrfit_steps, only: local_model
   implicit none
   private
   public :: ending, is_better, is_running_away

   !> The attempts, in their order. Each but the first is made only if there is a reason.
   integer, parameter, public :: bold = 1, cautious = 2, avoiding_poles = 3, resumed = 4, &
                                 returning = 5

   type :: ending
      type(local_model), allocatable :: at
      integer :: verdict = running
      logical :: crossed_pole = .false., on_kink = .false.
      real(dp) :: noise_level = 0
      logical, allocatable :: lost(:)
   end type ending

contains

   !> Whether an earlier ending beats this attempt's. One that was reached across a pole must be
   !> clearly the better, or the very same. A return from a runaway counts only if it converges.
   pure logical function is_better(earlier, attempt, here, verdict, crossed_pole)
      type(ending), intent(in) :: earlier
      integer, intent(in) :: attempt, verdict
      type(local_model), intent(in) :: here
      logical, intent(in) :: crossed_pole
      real(dp), parameter :: slightly = 0.1_dp  ! standard errors: more than a runaway has left
      real(dp), parameter :: tie = 1e-9_dp  ! of the loss: what convergence leaves open
      real(dp), parameter :: clearly = 2  ! standard errors

      is_better = earlier%at%loss < here%loss*(1 - tie)
      if (attempt == returning) then
         is_better = verdict /= converged .or. earlier%at%loss <= &
                     norm([here%loss, merge(clearly, slightly, crossed_pole)*scatter(here)])
      end if
      if (attempt /= avoiding_poles) return
      if (is_better .and. verdict == converged .and. here%is_regular()) then
         is_better = norm([earlier%at%loss, clearly*scatter(earlier%at)]) < here%loss
      else if (earlier%verdict == converged) then
         is_better = earlier%at%loss <= here%loss*(1 + tie) + noise_margin*here%noise
      end if
   end function is_better

   !> Whether parameters have grown until their effects cancel, as on the way to infinity; and if
   !> lost, so far that their errors dwarf them, which a mere offset in x never does.
   pure logical function is_running_away(here, start, lost)
      type(local_model), intent(in) :: here
      real(dp), intent(in) :: start(:)
      logical, intent(in) :: lost
      ! Each is beyond what an ordinary fit from a poor start shows.
      real(dp), parameter :: growth = 30, condition = 1e4_dp, dwarfing = 1e5_dp

      associate (found => here%resolved, solved => here%movable(here%resolved%kept))
         is_running_away = any(found%spreads*found%norms > condition .and. &
                               start(solved) /= 0 .and. &
                               abs(here%values(solved)) > growth*abs(start(solved)) .and. &
                               (.not. lost .or. &
                                found%spreads*scatter(here) > dwarfing*abs(here%values(solved))))
      end associate
   end function is_running_away

end module srrfit_attempts
