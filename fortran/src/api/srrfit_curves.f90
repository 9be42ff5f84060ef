!> The errors in x of a Fortran program's curve, as the noise of a task's part.
module srrfit_curves
   use srrfit_base, only: dp, is_finite
   use srrfit_counts, only: no_counts
   use srrfit_minimiser, only: minimiser
   use srrfit_models, only: block_model, curve_model
   use srrfit_options, only: fit_status, refuse_if
   implicit none
   private
   public :: curve_data, is_shifted

   !> Copies of a curve's arrays, which the part points to. It must outlive the task.
   type :: curve_data
      real(dp), allocatable :: x(:, :), sigma_x(:, :), shifts(:, :)
   contains
      procedure :: take, give_residuals
   end type curve_data

contains

   !> Give the task any errors in x that the model has.
   subroutine take(self, model, task, status)
      class(curve_data), intent(inout), target :: self
      class(block_model), intent(in) :: model
      class(minimiser), intent(inout) :: task
      type(fit_status), intent(inout) :: status

      select type (model)
      class is (curve_model)
         call refuse_if(.not. allocated(model%x), "the curve has no x", status)
         if (.not. status%ok()) return
         call refuse_if(size(model%x, 1) /= size(task%parts(1)%y), "x needs a row for each datum", &
                        status)
         if (.not. allocated(model%sigma_x)) return
         call refuse_if(any(shape(model%sigma_x) /= shape(model%x)), &
                        "sigma_x needs the shape of x", status)
         call refuse_if(.not. all(model%sigma_x >= 0 .and. is_finite(model%sigma_x)), &
                        "sigma_x must be finite, and not negative", status)
         call refuse_if(task%counts /= no_counts, "sigma_x is not for Poisson noise", status)
         call refuse_if(.not. task%weighted, "sigma_x needs sigma too", status)
         if (.not. status%ok()) return
         self%x = model%x
         self%sigma_x = model%sigma_x
         allocate (self%shifts(size(self%x, 1), size(self%x, 2) + 1), source=0.0_dp)
         if (.not. is_shifted(model)) return
         task%parts(1)%x => self%x
         task%parts(1)%noise%sigma_x => self%sigma_x
         task%parts(1)%shifts => self%shifts
      end select
   end subroutine take

   !> Whether the model is a curve with errors in x.
   pure logical function is_shifted(model)
      class(block_model), intent(in) :: model

      is_shifted = .false.
      select type (model)
      class is (curve_model)
         if (allocated(model%sigma_x)) is_shifted = any(model%sigma_x /= 0)
      end select
   end function is_shifted

   !> Replace the distances from the curve by the residuals in y and in x.
   subroutine give_residuals(self, residuals, x_residuals)
      class(curve_data), intent(in) :: self
      real(dp), allocatable, intent(inout) :: residuals(:), x_residuals(:, :)

      if (.not. (allocated(self%shifts) .and. allocated(residuals))) return
      x_residuals = self%shifts(:, :size(self%x, 2))
      if (any(self%sigma_x /= 0)) residuals = self%shifts(:, size(self%shifts, 2))
   end subroutine give_residuals

end module srrfit_curves
