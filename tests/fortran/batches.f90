!> fit_many gives each curve what fit_nonlinear gives it, on any number of threads.
module batch_models
   use, intrinsic :: iso_fortran_env, only: dp => real64
   use srrfit, only: row_model
   implicit none
   private

   type, extends(row_model), public :: decay
      real(dp) :: spacing = 0.2_dp
   contains
      procedure :: value
   end type decay

contains

   function value(self, i, p) result(y)
      class(decay), intent(inout) :: self
      integer, intent(in) :: i
      real(dp), intent(in) :: p(:)
      real(dp) :: y
      y = p(1)*exp(-p(2)*self%spacing*i)
   end function value

end module batch_models

program batches
   use, intrinsic :: iso_fortran_env, only: dp => real64
   use batch_models, only: decay
   use srrfit, only: fit_many, fit_nonlinear, batch_result, fit_result, fit_bad_input
   implicit none
   type(decay) :: model
   type(batch_result) :: fits, threaded
   type(fit_result) :: one
   real(dp) :: y(20, 300), sigma(20, 300)
   integer :: i, k

   y = reshape([((model%value(i, [2.0_dp, 0.5_dp + k/600.0_dp]) + sin(1.0_dp*i*i*k)/100, i=1, &
       20), k=1, 300)], shape(y))
   sigma = 0.01_dp
   sigma(3, 70) = -1
   call fit_many(model, y, [1.0_dp, 1.0_dp], fits, sigma)
   call fit_many(model, y, spread([1.0_dp, 1.0_dp], 2, 300), threaded, sigma, threads=.true.)
   if (count(.not. fits%converged) /= 1 .or. fits%converged(70)) error stop "the bad curve"
   if (fits%status%code /= fit_bad_input) error stop "its status"
   do k = 71, 300
      call fit_nonlinear(model, y(:, k), [1.0_dp, 1.0_dp], one, sigma(:, k))
      if (any(one%values /= fits%values(:, k) .or. one%stderr /= threaded%stderr(:, &
          k))) error stop "another answer"
   end do
   call fit_many(model, y, [1.0_dp, 1.0_dp], fits, sigma(:, :2))
   if (allocated(fits%values)) error stop "the shape of sigma"
   print *, "converged", count(threaded%converged)
end program batches
