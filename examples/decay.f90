!> A nonlinear fit of simulated data, with the model's data in its type.
module decay_models
   use, intrinsic :: iso_fortran_env, only: dp => real64
   use srrfit, only: row_model
   implicit none
   private

   type, public, extends(row_model) :: decay
      real(dp), allocatable :: t(:)
   contains
      procedure :: value
      procedure :: with_gradient  ! optional: without it, derivatives are by differences
   end type decay

contains

   function value(self, i, p) result(y)
      class(decay), intent(inout) :: self
      integer, intent(in) :: i
      real(dp), intent(in) :: p(:)
      real(dp) :: y
      y = p(1) + p(2)*exp(-p(3)*self%t(i))
   end function value

   subroutine with_gradient(self, i, p, y, dydp)
      class(decay), intent(inout) :: self
      integer, intent(in) :: i
      real(dp), intent(in) :: p(:)
      real(dp), intent(out) :: y, dydp(:)
      y = self%value(i, p)
      dydp = [1.0_dp, exp(-p(3)*self%t(i)), -self%t(i)*(y - p(1))]
   end subroutine with_gradient

end module decay_models

program fit_decay
   use, intrinsic :: iso_fortran_env, only: dp => real64
   use decay_models, only: decay
   use srrfit, only: fit_nonlinear, round_fit, fit_result
   implicit none
   type(decay) :: model
   type(fit_result) :: fit, rounded
   real(dp) :: y(25), uncertainty
   integer :: i

   model%t = [(0.25_dp*i, i=0, 24)]
   y = 0.35_dp + 2.1_dp*exp(-0.84_dp*model%t) + 0.01_dp*sin(1000*model%t**2)
   call fit_nonlinear(model, y, [0.5_dp, 1.5_dp, 1.0_dp], fit)
   call round_fit(fit, rounded, model=model, y=y)
   call rounded%report(names=["a", "b", "c"])
   if (fit%ok()) then
      call fit%propagate([0.0_dp, 0.0_dp, -log(2.0_dp)/fit%values(3)**2], uncertainty=uncertainty)
      print "('Half-life:', f6.3, ' +-', f6.3)", log(2.0_dp)/fit%values(3), uncertainty
   end if
end program fit_decay
