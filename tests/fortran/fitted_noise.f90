!> Noise with parameters, successes and a joint prior, for comparison with Python.
program fitted_noise
   use, intrinsic :: iso_fortran_env, only: dp => real64
   use srrfit, only: accumulator, fit_linear, fit_options, fit_result, round_fit
   implicit none
   integer, parameter :: n = 60
   real(dp) :: i(n), design(n, 2), y(n), err(n)
   type(fit_options) :: options
   type(fit_result) :: fit, earlier, rounded
   type(accumulator) :: rows
   integer :: k

   i = [(k, k=1, n)]
   design = reshape([i**0, i/n], [n, 2])
   y = 3 + i/n + 0.3_dp*sin(i**2) + 0.3_dp*sin(i/2)
   err = 0.05_dp + i/400
   call fit_linear(design, y, fit, options=fit_options(autocorrelation=.true.))
   call show("rho", fit)
   call round_fit(fit, rounded)
   call show("rounded", rounded)
   options%times = i + sin(i)/3
   call fit_linear(design, y, fit, err, options)
   call show("length", fit)
   call fit_linear(design, y, fit, err, fit_options(sigma_formula="hypot(sigma, jitter)"))
   call show("jitter", fit)
   call fit_linear(design, anint(2*y), fit, options=fit_options(noise="binomial", trials=[20.0_dp]))
   call show("successes", fit)
   call fit_linear(design(:30, :), y(:30), earlier, err(:30), fit_options(absolute_sigma=.true.))
   options = fit_options(absolute_sigma=.true.)
   options%prior_mean = earlier%values
   options%prior_covariance = earlier%covariance()
   call fit_linear(design(31:, :), y(31:), fit, err(31:), options)
   call show("later", fit)
   call rows%add(design, y)
   call rows%solve(fit, fit_options(autocorrelation=.true.))
   print *, "refused", fit%status%code

contains

   subroutine show(label, found)
      character(len=*), intent(in) :: label
      type(fit_result), intent(in) :: found

      if (allocated(found%noise_values)) then
         print *, label, found%values, found%uncertainty, found%noise_values
      else
         print *, label, found%values, found%uncertainty
      end if
   end subroutine show

end program fitted_noise
