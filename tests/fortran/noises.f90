! Errors in x, on Pearson's points with York's weights; and counts.
module straight
   use, intrinsic :: iso_fortran_env, only: dp => real64
   use srrfit, only: curve_model
   implicit none
   private

   type, public, extends(curve_model) :: line
   contains
      procedure :: curve
   end type line

contains

   subroutine curve(self, x, p, y)
      class(line), intent(inout) :: self
      real(dp), intent(in) :: x(:, :), p(:)
      real(dp), intent(out) :: y(:)
      y = p(1) + p(2)*x(:, 1)
   end subroutine curve

end module straight

program noises
   use, intrinsic :: iso_fortran_env, only: dp => real64
   use srrfit, only: fit_linear, fit_nonlinear, round_fit, fit_options, fit_result
   use straight, only: line
   implicit none
   real(dp), parameter :: x(10) = [0, 9, 18, 26, 33, 44, 52, 61, 65, 74]/10.0_dp, &
                          y(10) = [59, 54, 44, 46, 35, 37, 28, 28, 24, 15]/10.0_dp, &
                          wx(10) = [5000, 5000, 2500, 4000, 1000, 400, 300, 100, 9, 5]/5.0_dp, &
                          wy(10) = [5, 9, 20, 40, 100, 100, 350, 350, 500, 2500]/5.0_dp, &
                          counts(10) = [9, 6, 8, 3, 5, 0, 4, 2, 1, 2], start(2) = [4, 0]
   type(line) :: model
   type(fit_result) :: fit, rounded

   model%x = reshape(x, [10, 1])
   call fit_nonlinear(model, counts, start, fit, options=fit_options(noise="poisson"))
   print *, "counts", fit%values, fit%stderr, fit%chi2
   call fit_linear(reshape([x**0, x], [10, 2]), counts, fit, options=fit_options(noise="poisson"))
   print *, "linear_counts", fit%values, fit%stderr, fit%chi2
   call round_fit(fit, rounded, design=reshape([x**0, x], [10, 2]), y=counts)
   print *, "rounded_counts", rounded%values, rounded%chi2
   call fit_nonlinear(model, counts - 1, start, fit, options=fit_options(noise="poisson"))
   print *, "negative", fit%status%code
   model%sigma_x = reshape(1/sqrt(wx), [10, 1])
   call fit_nonlinear(model, y, start, fit, 1/sqrt(wy), fit_options(absolute_sigma=.true.))
   print *, "york", fit%values, fit%stderr, fit%chi2
   call round_fit(fit, rounded, model=model, y=y, sigma=1/sqrt(wy))
   print *, "rounded", rounded%chi2, sum(wy*rounded%residuals**2 + wx*rounded%x_residuals(:, 1)**2)
end program noises
