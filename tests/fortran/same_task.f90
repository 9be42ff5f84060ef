!> Fits x and y from a file in many ways, for test_same_task.py to do the same from Python.
module rational_models
   use, intrinsic :: iso_fortran_env, only: dp => real64
   use srrfit, only: row_model
   implicit none
   private

   !> Only arithmetic, which gives the same bits in numpy.
   type, public, extends(row_model) :: by_values
      real(dp), allocatable :: x(:)
   contains
      procedure :: value
   end type by_values

   type, public, extends(by_values) :: with_slopes
   contains
      procedure :: with_gradient
   end type with_slopes

contains

   function value(self, i, p) result(y)
      class(by_values), intent(inout) :: self
      integer, intent(in) :: i
      real(dp), intent(in) :: p(:)
      real(dp) :: y
      y = p(1) + p(2)/(p(3) + self%x(i))
   end function value

   subroutine with_gradient(self, i, p, y, dydp)
      class(with_slopes), intent(inout) :: self
      integer, intent(in) :: i
      real(dp), intent(in) :: p(:)
      real(dp), intent(out) :: y, dydp(:)

      y = self%value(i, p)
      dydp = [1.0_dp, 1/(p(3) + self%x(i)), -p(2)/(p(3) + self%x(i))/(p(3) + self%x(i))]
   end subroutine with_gradient

end module rational_models

program same_task
   use, intrinsic :: iso_fortran_env, only: dp => real64
   use rational_models, only: by_values, with_slopes
   use srrfit, only: fit_linear, fit_nonlinear, round_fit, fit_options, fit_result
   implicit none
   real(dp), parameter :: start(3) = [0.5_dp, 1.5_dp, 1.0_dp], far = 1e30_dp
   real(dp), allocatable :: x(:), y(:), design(:, :)
   type(fit_options) :: ways(11)
   type(by_values) :: plain
   type(with_slopes) :: exact
   type(fit_result) :: fit, rounded
   integer :: n, k

   read (*, *) n
   allocate (x(n), y(n))
   read (*, *) x, y
   design = reshape([x**0, x, x*x], [n, 3])
   plain%x = x
   exact%x = x
   ways(2)%fixed = [.true., .false., .false.]
   ways(3)%tied_to = [0, 0, 2]
   ways(4) = fit_options(lower=[0.45_dp, -far, -far], upper=[far, far, far])
   ways(5) = fit_options(prior_mean=start, prior_width=[0.0_dp, 0.1_dp, 0.0_dp])
   ways(6)%robust = "bisquare"
   ways(7) = fit_options(lower=[0.25_dp, -far, -far], upper=[0.25_dp, far, far])
   ways(8) = fit_options(fixed=[.true., .false., .false.], lower=[1.0_dp, -far, -far], &
                         upper=[far, far, far])
   ways(9) = fit_options(lower=[2.0_dp, -far, -far], upper=[1.0_dp, far, far])
   ways(10) = fit_options(fixed=[.false., .true., .false.], prior_mean=start, &
                          prior_width=[0.0_dp, 0.1_dp, 0.0_dp])
   ways(11)%max_cycles = 1
   do k = 1, size(ways)
      call fit_linear(design, y, fit, options=ways(k), start=start)
      call round_fit(fit, rounded, design=design, y=y)
      call show()
      call fit_nonlinear(plain, y, start, fit, options=ways(k))
      call round_fit(fit, rounded, model=plain, y=y)
      call show()
      call fit_nonlinear(exact, y, start, fit, options=ways(k))
      call round_fit(fit, rounded, model=exact, y=y)
      call show()
   end do

contains

   subroutine show()
      integer :: j

      if (.not. fit%ok()) then
         print "(a)", trim(fit%status%message)
      else
         print "(*(g0, 1x))", fit%values, fit%stderr, fit%chi2, fit%cycles, &
            (rounded%text(j), j=1, 3)
      end if
   end subroutine show

end program same_task
