!> Fits that meet infinity and NaN on their way, in a program that may trap them.
module steep
   use, intrinsic :: iso_fortran_env, only: dp => real64
   use srrfit, only: row_model
   implicit none
   private

   type, extends(row_model), public :: growth
      real(dp) :: spacing = 0.5_dp
   contains
      procedure :: value
   end type growth

contains

   function value(self, i, p) result(y)
      class(growth), intent(inout) :: self
      integer, intent(in) :: i
      real(dp), intent(in) :: p(:)
      real(dp) :: y
      y = p(1)*exp(p(2)*self%spacing*i)
   end function value

end module steep

program flags
   use, intrinsic :: ieee_exceptions, only: ieee_get_flag, ieee_get_halting_mode, ieee_usual
   use, intrinsic :: iso_fortran_env, only: dp => real64
   use srrfit, only: accumulator, fit_linear, fit_nonlinear, fit_options, fit_result, round_fit
   use steep, only: growth
   implicit none
   type(growth) :: model
   type(accumulator) :: rows
   type(fit_result) :: fit, rounded
   real(dp), allocatable :: design(:, :), long(:), covariance(:, :)
   real(dp) :: y(12), error
   logical :: raised(3), traps(3), trapped(3)
   integer :: i

   call ieee_get_halting_mode(ieee_usual, traps)
   y = [(model%value(i, [2.0_dp, 0.3_dp]) + sin(1.0_dp*i*i)/10, i=1, 12)]
   call fit_nonlinear(model, y, [1e-9_dp, -3.0_dp], fit, options=fit_options(search=1))
   call round_fit(fit, rounded, "shortest", model, y=y)
   print *, "rate", rounded%values(2)
   allocate (design(200000, 12), long(200000))
   !$omp parallel  ! threads that begin with the traps on
   !$omp end parallel
   call random_number(design)
   call random_number(long)
   design(:, 2) = 0
   design(:, 3) = 1e200_dp*design(:, 3)
   call fit_linear(design, long, fit)
   covariance = fit%covariance()
   call fit%propagate(design(1, :), error)
   call rows%add(design(:12, :), y)
   call rows%solve(fit)
   open (newunit=i, status="scratch")
   call fit%report(unit=i)
   call ieee_get_flag(ieee_usual, raised)
   call ieee_get_halting_mode(ieee_usual, trapped)
   print *, "raised", count(raised), count(trapped .neqv. traps)
end program flags
