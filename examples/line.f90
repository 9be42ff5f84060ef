program line
   use, intrinsic :: iso_fortran_env, only: dp => real64
   use srrfit, only: fit_linear, round_fit, fit_result
   implicit none
   real(dp), parameter :: x(5) = [1, 2, 3, 4, 5], y(5) = [2133, 2987, 4134, 4992, 6087]/1000.0_dp
   type(fit_result) :: fit, rounded
   call fit_linear(reshape([x**0, x], [5, 2]), y, fit)
   call round_fit(fit, rounded)
   call rounded%report(names=["intercept", "slope    "])
end program line
