!> A simulated peak whose place and width are known only by their ranges.
module peak_model
   use, intrinsic :: iso_fortran_env, only: dp => real64
   use srrfit, only: row_model
   implicit none
   private

   type, public, extends(row_model) :: peak
      real(dp), allocatable :: x(:)
   contains
      procedure :: value
   end type peak

contains

   function value(self, i, p) result(y)
      class(peak), intent(inout) :: self
      integer, intent(in) :: i
      real(dp), intent(in) :: p(:)
      real(dp) :: y
      y = p(1)*exp(-((self%x(i) - p(2))/p(3))**2) + p(4)
   end function value

end module peak_model

program find_peak
   use, intrinsic :: iso_fortran_env, only: dp => real64
   use peak_model, only: peak
   use srrfit, only: fit_nonlinear, fit_options, fit_result
   implicit none
   type(peak) :: model
   type(fit_result) :: fit
   real(dp) :: y(150)
   integer :: i

   model%x = [(400 + 2.0_dp*i, i=1, 150)]
   y = 3*exp(-((model%x - 620)/8)**2) + 1 + 0.03_dp*sin(model%x**2)
   call fit_nonlinear(model, y, [1.0_dp, 500.0_dp, 2.0_dp, 0.0_dp], fit, options=fit_options( &
                      range_low=[real(dp) :: 0, 400, 1, 0], range_high=[real(dp) :: 0, 700, 50, 0]))
   call fit%report(names=["height", "centre", "width ", "base  "])
end program find_peak
