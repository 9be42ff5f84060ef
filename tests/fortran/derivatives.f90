! Supplied derivatives: beside errors in x, and when they are wrong.
module sloped
   use, intrinsic :: iso_fortran_env, only: dp => real64
   use srrfit, only: curve_model
   implicit none
   private

   type, public, extends(curve_model) :: line
      real(dp) :: fault = 1  ! what the derivative by the slope is multiplied by
   contains
      procedure :: curve, with_derivatives
   end type line

contains

   subroutine curve(self, x, p, y)
      class(line), intent(inout) :: self
      real(dp), intent(in) :: x(:, :), p(:)
      real(dp), intent(out) :: y(:)
      y = p(1) + p(2)*x(:, 1)
   end subroutine curve

   subroutine with_derivatives(self, first, p, y, dydp)
      class(line), intent(inout) :: self
      integer, intent(in) :: first
      real(dp), intent(in) :: p(:)
      real(dp), intent(out) :: y(:), dydp(:, :)

      call self%curve(self%x(first:first + size(y) - 1, :), p, y)
      dydp(:, 1) = 1
      dydp(:, 2) = self%fault*self%x(first:first + size(y) - 1, 1)
   end subroutine with_derivatives

end module sloped

program supplied_derivatives
   use, intrinsic :: iso_fortran_env, only: dp => real64
   use srrfit, only: fit_nonlinear, fit_result
   use sloped, only: line
   implicit none
   real(dp), parameter :: x(6) = [0, 9, 18, 26, 33, 44]/10.0_dp, sigma(6) = 0.2_dp, &
                          y(6) = [59, 54, 44, 46, 35, 37]/10.0_dp, start(2) = [4, 0]
   type(line) :: model
   type(fit_result) :: fit

   model%x = reshape(x, [6, 1])
   call fit_nonlinear(model, y, start, fit, sigma)
   print *, "right", index(fit%status%message, "derivatives")
   model%fault = 1.3_dp
   call fit_nonlinear(model, y, start, fit, sigma)
   print *, "wrong", index(fit%status%message, "derivatives")
   model%fault = 1
   model%sigma_x = reshape(0.2_dp + x/5, [6, 1])
   call fit_nonlinear(model, y, start, fit, sigma)
   print *, "shifted", fit%values, fit%stderr
end program supplied_derivatives
