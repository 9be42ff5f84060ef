!> When a nonlinear fit may stop.
module srrfit_convergence
   use srrfit_base, only: dp, eps, noise_margin
   use srrfit_solution, only: sensitivity_share
   use srrfit_steps, only: local_model
   implicit none
   private
   public :: scatter, is_within, resolution, is_negligible, is_minimum, is_exact, &
      without_effect, legacy_would_stop

   !> In standard errors: a tenth of the 95% uncertainty, and a hundredth. Below the first a step
   !> may be numerical noise (the Practical Guide), and below the second it is (the paper).
   real(dp), parameter, public :: tenth_of_uncertainty = 0.2_dp, hundredth_of_uncertainty = 0.02_dp
   !> Rounding errors add up to several times their norm in a difference of two losses.
   real(dp), parameter, public :: resolution_margin = 8
   real(dp), parameter :: flat_slope = 1e-6_dp  !< of the loss: MINPACK's order of gradient test
   real(dp), parameter :: legacy_tolerance = 1e-7_dp  !< NLLSSRR's, on the RMS deviation
   real(dp), parameter :: no_effect_share = 1e-9_dp  !< of the loss: its square cannot show that
   real(dp), parameter :: least_size = 0.1_dp  !< in standard errors, for a value near zero

contains

   !> The standard error of a datum of unit weight, were this point the solution.
   pure real(dp) function scatter(here)
      type(local_model), intent(in) :: here
      integer :: m

      ! Groups with too few data may have more parameters than all the rest have data.
      m = merge(size(here%resolved%kept), size(here%values), here%factor%is_grouped())
      scatter = here%misfit/sqrt(max(1.0_dp, real(here%factor%n_rows - m, dp)))
   end function scatter

   !> Whether the step is within this fraction of the standard errors. It must also leave chi2 much
   !> as it is: on the wall of a narrow valley a short step does not, and the errors are inflated.
   pure logical function is_within(here, fraction)
      type(local_model), intent(in) :: here
      real(dp), intent(in) :: fraction

      is_within = max(here%stride, here%gain/(2*sqrt(max(1.0_dp, real(size(here%values), dp))))) &
                  <= fraction*scatter(here)
   end function is_within

   !> The smallest relative change in loss^2 that rounding errors do not hide.
   pure real(dp) function resolution(here)
      type(local_model), intent(in) :: here
      resolution = resolution_margin*(here%noise/here%loss + eps)
   end function resolution

   !> Whether the Gauss-Newton step is below every sensitivity (Le Roy, 1998, section III) and, as
   !> the sensitivity exceeds the standard error in large fits, below this fraction of that too.
   !> The step after it, rate times as long, must leave each value right to the relative tolerance.
   pure logical function is_negligible(here, fraction, rate, tolerance)
      type(local_model), intent(in) :: here
      real(dp), intent(in) :: fraction, rate, tolerance
      real(dp) :: s, step, stderr, sensitivity
      integer :: k, j

      is_negligible = here%loss == 0 .or. all(abs(here%newton) <= eps*abs(here%values))
      s = scatter(here)
      if (is_negligible .or. .not. here%stride <= fraction*s) return
      do k = 1, size(here%resolved%kept)
         j = here%movable(here%resolved%kept(k))
         step = abs(here%newton(j))
         stderr = s*here%resolved%spreads(k)
         sensitivity = sensitivity_share/size(here%values)*s*sqrt(real(here%factor%n_rows, &
                                                                       dp))/here%norms(j)
         if (step > sensitivity) return
         if (rate*step > tolerance*max(abs(here%values(j)), least_size*stderr)) return
      end do
      is_negligible = .true.
   end function is_negligible

   !> Whether a point from which no step helps is a solution: the step is a tenth of the 95%
   !> uncertainty (the Practical Guide's rule for noise), or lost in rounding, or the gradient is
   !> zero although the Jacobian is singular. roughness is the noise that the failed steps showed.
   pure logical function is_minimum(here, roughness)
      type(local_model), intent(in) :: here
      real(dp), intent(in) :: roughness

      ! A step that would remove much of chi2 is small only beside a scatter that it inflates.
      is_minimum = is_within(here, tenth_of_uncertainty) .and. here%gain < here%misfit/2 .or. &
                   is_exact(here, roughness) .or. here%gain <= noise_margin*here%noise .or. &
                   all(abs(here%slopes(here%movable)) <= flat_slope*here%loss)
   end function is_minimum

   !> Whether the residuals are the rounding errors of a model whose terms cancel inside it.
   pure logical function is_exact(here, roughness)
      type(local_model), intent(in) :: here
      real(dp), intent(in) :: roughness
      !> In rounding errors of the model's values: what cancellation may cost unseen, and seen.
      real(dp), parameter :: unseen = 1e4_dp, seen = 1e10_dp
      real(dp), parameter :: rows_worth = 100  ! a short step shows the noise of a few rows only

      is_exact = here%loss <= max(unseen*here%noise, min(seen*here%noise, rows_worth*roughness))
   end function is_exact

   !> NLLSSRR's test, that the RMS deviation stands still; or numerical noise, in which chi2 rises
   !> though the step is a hundredth of the uncertainty (the paper), or a tenth and growing (the
   !> Practical Guide). While chi2 falls, a growing step is one that leaves a saddle.
   pure logical function legacy_would_stop(before, here)
      type(local_model), intent(in) :: before, here

      legacy_would_stop = abs(here%misfit - before%misfit) < legacy_tolerance*here%misfit
      if (legacy_would_stop .or. here%loss < before%loss) return
      legacy_would_stop = is_within(here, merge(tenth_of_uncertainty, hundredth_of_uncertainty, &
                                                here%stride > before%stride))
   end function legacy_would_stop

   !> The parameters that could double without the fit noticing.
   pure function without_effect(here)
      type(local_model), intent(in) :: here
      logical :: without_effect(size(here%values))
      without_effect = here%norms == 0 .or. &
                       here%values /= 0 .and. &
                          here%norms*abs(here%values) < no_effect_share*here%loss
   end function without_effect

end module srrfit_convergence
