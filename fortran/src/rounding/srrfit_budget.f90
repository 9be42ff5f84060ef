!> How far rounding may raise chi2.
module srrfit_budget
   use srrfit_base, only: dp, i8, infinity, norm
   implicit none
   private
   public :: budget, promised_budget, tolerated_budget

   !> Of chi2 over s^2, for each degree of freedom: the DSE then grows by 10%.
   real(dp), parameter :: rise_per_dof = 0.21_dp
   !> And for each parameter: SRR of a well-determined fit stays below 1.
   real(dp), parameter, public :: rise_per_parameter = 2
   !> So that the promise also holds when someone else adds up chi2.
   real(dp), parameter, public :: margin = 1 - 1e-6_dp

   !> All are roots of chi2. Robust weights can hide a bad fit from chi2, but not from the loss.
   type :: budget
      real(dp) :: misfit = 0, loss = infinity  !< of the unrounded fit
      real(dp) :: room = infinity  !< the rise allowed
   contains
      procedure :: covers
   end type budget

contains

   !> A rise of scale^2 min(0.21 max(dof, 1), most).
   pure type(budget) function promised_budget(misfit, scale, dof, most) result(promised)
      real(dp), intent(in) :: misfit, scale, most
      integer(i8), intent(in) :: dof

      promised%misfit = misfit
      promised%room = margin*scale*sqrt(min(rise_per_dof*real(max(dof, 1_i8), dp), most))
   end function promised_budget

   !> The DSE may grow by this fraction.
   pure type(budget) function tolerated_budget(misfit, tolerance) result(tolerated)
      real(dp), intent(in) :: misfit, tolerance

      tolerated%misfit = misfit
      tolerated%room = margin*misfit*sqrt(tolerance)*sqrt(2 + tolerance)
   end function tolerated_budget

   !> Whether a point uses no more than this share of the budget.
   pure logical function covers(self, misfit, loss, share)
      class(budget), intent(in) :: self
      real(dp), intent(in) :: misfit, loss, share

      covers = misfit <= norm([self%misfit, self%room*sqrt(share)]) .and. &
               loss <= norm([self%loss, self%room*sqrt(share)])
   end function covers

end module srrfit_budget
