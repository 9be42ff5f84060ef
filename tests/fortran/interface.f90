!> Uses the whole Fortran interface, and prints labelled numbers for test_fortran.py to check.
module test_models
   use, intrinsic :: iso_fortran_env, only: dp => real64
   use srrfit, only: block_model, row_model, fit_nonlinear, fit_result
   implicit none
   private

   type, public, extends(block_model) :: decay_values
      real(dp), allocatable :: x(:)
   contains
      procedure :: values
   end type decay_values

   type, public, extends(decay_values) :: decay_block
   contains
      procedure :: with_derivatives
   end type decay_block

   !> A fit within a fit: the inner one finds the offset again from a single datum.
   type, public, extends(row_model) :: nested_decay
      real(dp), allocatable :: x(:)
   contains
      procedure :: value
   end type nested_decay

contains

   subroutine values(self, first, p, y)
      class(decay_values), intent(inout) :: self
      integer, intent(in) :: first
      real(dp), intent(in) :: p(:)
      real(dp), intent(out) :: y(:)
      y = p(1) + p(2)*exp(-p(3)*self%x(first:first + size(y) - 1))
   end subroutine values

   subroutine with_derivatives(self, first, p, y, dydp)
      class(decay_block), intent(inout) :: self
      integer, intent(in) :: first
      real(dp), intent(in) :: p(:)
      real(dp), intent(out) :: y(:), dydp(:, :)

      call self%values(first, p, y)
      dydp(:, 1) = 1
      dydp(:, 2) = exp(-p(3)*self%x(first:first + size(y) - 1))
      dydp(:, 3) = -self%x(first:first + size(y) - 1)*(y - p(1))
   end subroutine with_derivatives

   function value(self, i, p) result(y)
      class(nested_decay), intent(inout) :: self
      integer, intent(in) :: i
      real(dp), intent(in) :: p(:)
      real(dp) :: y
      type(decay_block) :: inner
      type(fit_result) :: fit

      y = p(1) + p(2)*exp(-p(3)*self%x(i))
      if (i > 1) return
      inner%x = [0.0_dp, 1.0_dp, 2.0_dp]
      call fit_nonlinear(inner, y + exp(-inner%x), [y + 0.1_dp, 1.0_dp, 1.0_dp], fit)
      y = fit%values(1)
   end function value

end module test_models

program test_interface
   use, intrinsic :: iso_fortran_env, only: dp => real64
   use srrfit, only: accumulator, fit_linear, fit_nonlinear, round_fit, fit_options, fit_result, &
                     fit_status
   use test_models, only: decay_values, decay_block, nested_decay
   implicit none
   integer, parameter :: n = 1500
   real(dp), parameter :: start(3) = [0.5_dp, 1.5_dp, 1.0_dp]
   real(dp) :: x(n), y(n), sigma(n), design(n, 4), error
   type(decay_values) :: plain
   type(decay_block) :: exact
   type(nested_decay) :: nested
   type(accumulator) :: total, part
   type(fit_result) :: fit, rounded
   type(fit_status) :: status
   integer :: i

   x = [(i/250.0_dp, i=1, n)]
   sigma = 0.01_dp + x/500
   y = 0.35_dp + 2.1_dp*exp(-0.84_dp*x) + sigma*[(sin(real(i, dp)**2), i=1, n)]
   design = reshape([x**0, x, x**2, x**3], [n, 4])
   plain%x = x
   exact%x = x
   nested%x = x

   call fit_linear(design, y, fit, sigma)
   call show("linear", fit)
   call fit%propagate([1.0_dp, 7.0_dp, 49.0_dp, 343.0_dp], uncertainty=error)
   print *, "propagated", error, fit%covariance()
   call round_fit(fit, rounded, order="last")
   call show("srr", rounded)
   call round_fit(fit, rounded, "shortest", design=design, y=y, sigma=sigma, tolerance=0.01_dp)
   call show("shortest", rounded)
   print *, "text ", (rounded%text(i)//" ", i=1, 4), rounded%digits(), rounded%residuals(n)
   call fit_linear(design(::2, :), y(::2), fit, options=fit_options(robust="huber"))
   call show("huber", fit)
   call fit_linear(design, y, fit, sigma, fit_options(fixed=[.true., .false., .false., .false.], &
                                                      lower=[-9.0_dp, -1.0_dp, -9.0_dp, -9.0_dp]), &
                   start=[2.5_dp, 0.0_dp, 0.0_dp, 0.0_dp])
   call show("bounded", fit)

   call total%add(design(1, :), y(1), sigma(1))
   call total%add(design(2:9, :), y(2:9), -sigma(2:9), status)
   print *, "refused_add", status%code, total%n_data()
   call part%add(design(2:, :), y(2:), sigma(2:))
   call total%merge(part)
   call total%solve(fit)
   call show("accumulated", fit)
   call total%add(design(:, :3), y)
   call total%solve(fit)
   call complain(fit)

   call fit_nonlinear(plain, y, start, fit, sigma)
   call show("differences", fit)
   call fit_nonlinear(nested, y, start, fit, sigma)
   call show("nested", fit)
   call fit_nonlinear(exact, y, start, fit, sigma)
   call show("derivatives", fit)
   call round_fit(fit, rounded, model=exact, y=y, sigma=sigma)
   call show("refitted", rounded)
   call round_fit(fit, rounded)
   call complain(rounded)
   call fit_nonlinear(exact, y, start, fit, sigma, &
                      fit_options(tied_to=[3, 0, 0], prior_mean=start, &
                                  prior_width=[0, 1, 0]/99.0_dp))
   call show("tied", fit)

   call fit_linear(design(:900:180, :3), y(:900:180), fit)
   call round_fit(fit, rounded, tolerance=1e-3_dp)
   call show("tolerant", rounded)
   call round_fit(fit, rounded, "uncertainty")
   call complain(rounded)

   call fit_nonlinear(exact, y, start, fit, options=fit_options(max_cycles=1))
   call complain(fit)
   call fit_nonlinear(exact, y, start, fit, options=fit_options(method="newton"))
   call complain(fit)
   call fit_nonlinear(exact, y, -1000*start, fit)
   call complain(fit)
   call fit_linear(design(:, [1, 2, 2]), y, fit)
   call complain(fit)
   call fit_linear(design(:3, :), y(:3), fit)
   call complain(fit)
   call fit_linear(design, y(2:), fit)
   call complain(fit)
   call round_fit(fit, rounded)
   call complain(rounded)

contains

   subroutine show(label, result)
      character(len=*), intent(in) :: label
      type(fit_result), intent(in) :: result
      print *, label, result%status%code, result%values, result%uncertainty, result%dse
   end subroutine show

   subroutine complain(result)
      type(fit_result), intent(in) :: result
      print *, "status", result%status%code, trim(result%status%message)
   end subroutine complain

end program test_interface
