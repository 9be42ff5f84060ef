!> The type that a Fortran program extends to fit data with errors in x.
module srrfit_curves
   use srrfit_base, only: dp, is_finite
   use srrfit_counts, only: no_counts
   use srrfit_minimiser, only: minimiser
   use srrfit_models, only: block_model
   use srrfit_options, only: fit_status, refuse_if
   use srrfit_shifts, only: shifter, blur_of
   implicit none
   private
   public :: curve_model, lend_data, take_back_data, is_shifted, x_blur_of

   !> Both arrays have a row for each datum, and a column for each variable. Without sigma_x, or
   !> where it is zero, x is exact.
   type, abstract, extends(block_model) :: curve_model
      real(dp), allocatable :: x(:, :), sigma_x(:, :)
      real(dp), allocatable, private :: y(:), sigma(:)  !< during a fit
   contains
      procedure(curve_values), deferred :: curve
      procedure :: values => stand_in
   end type curve_model

   abstract interface
      !> y(k) is the model at x(k, :).
      subroutine curve_values(self, x, p, y)
         import :: curve_model, dp
         implicit none
         class(curve_model), intent(inout) :: self
         real(dp), intent(in) :: x(:, :), p(:)
         real(dp), intent(out) :: y(:)
      end subroutine curve_values
   end interface

contains

   !> Give a curve the task's data, from which it finds its shifts. Other models need none.
   subroutine lend_data(model, task, status)
      class(block_model), intent(inout) :: model
      class(minimiser), intent(in) :: task
      type(fit_status), intent(inout) :: status
      integer :: i

      select type (model)
      class is (curve_model)
         call refuse_if(.not. allocated(model%x), "the curve has no x", status)
         if (.not. status%ok()) return
         associate (y => task%parts(1)%y, sigma => task%parts(1)%noise%sigma)
            call refuse_if(size(model%x, 1) /= size(y), "x needs a row for each datum", status)
            if (.not. allocated(model%sigma_x)) return
            call refuse_if(any(shape(model%sigma_x) /= shape(model%x)), &
               "sigma_x needs the shape of x", status)
            call refuse_if(.not. all(model%sigma_x >= 0 .and. is_finite(model%sigma_x)), &
               "sigma_x must be finite, and not negative", status)
            call refuse_if(task%counts /= no_counts, "sigma_x is not for Poisson noise", status)
            call refuse_if(.not. task%weighted, "sigma_x needs sigma too", status)
            if (.not. status%ok()) return
            model%y = y
            model%sigma = [(sigma(min(i, size(sigma))), i=1, size(y))]
         end associate
      end select
   end subroutine lend_data

   !> Whether the model is a curve with errors in x, so that the fit sees a stand-in for it.
   pure logical function is_shifted(model)
      class(block_model), intent(in) :: model

      is_shifted = .false.
      select type (model)
      class is (curve_model)
         if (allocated(model%sigma_x)) is_shifted = any(model%sigma_x /= 0)
      end select
   end function is_shifted

   !> How large the errors in x are, once the data have been lent.
   pure real(dp) function x_blur_of(model) result(blur)
      class(block_model), intent(in) :: model

      blur = 0
      select type (model)
      class is (curve_model)
         if (allocated(model%y)) blur = blur_of(model%x, model%sigma_x, model%sigma)
      end select
   end function x_blur_of

   !> Given the values, replace the stand-in's residuals by those in y and in x.
   recursive subroutine take_back_data(model, p, residuals, x_residuals)
      class(block_model), intent(inout) :: model
      real(dp), allocatable, intent(in) :: p(:)
      real(dp), allocatable, intent(inout) :: residuals(:), x_residuals(:, :)
      integer, parameter :: height = 1024
      type(shifter) :: shifts
      integer :: first, last

      select type (model)
      class is (curve_model)
         if (.not. allocated(model%y)) return
         if (allocated(p)) then
            x_residuals = model%x
            do first = 1, size(model%y), height
               last = min(size(model%y), first + height - 1)
               call find_shifts(model, first, last, p, shifts)
               x_residuals(first:last, :) = x_residuals(first:last, :) - shifts%probe
               residuals(first:last) = shifts%residuals
            end do
         end if
         deallocate (model%y, model%sigma)
      end select
   end subroutine take_back_data

   !> What the fit takes for the model's values.
   recursive subroutine stand_in(self, first, p, y)
      class(curve_model), intent(inout) :: self
      integer, intent(in) :: first
      real(dp), intent(in) :: p(:)
      real(dp), intent(out) :: y(:)
      type(shifter) :: shifts

      if (allocated(self%y)) then
         call find_shifts(self, first, first + size(y) - 1, p, shifts)
         y = shifts%stand_in
      else
         call self%curve((self%x(first:first + size(y) - 1, :)), p, y)
      end if
   end subroutine stand_in

   recursive subroutine find_shifts(self, first, last, p, shifts)
      class(curve_model), intent(inout) :: self
      integer, intent(in) :: first, last
      real(dp), intent(in) :: p(:)
      type(shifter), intent(inout) :: shifts
      real(dp) :: values(last - first + 1)

      call shifts%begin(self%x(first:last, :), self%sigma_x(first:last, :), self%y(first:last), &
         self%sigma(first:last))
      do while (.not. shifts%finished)
         call self%curve(shifts%probe, p, values)
         call shifts%tell_values(values)
      end do
   end subroutine find_shifts

end module srrfit_curves
