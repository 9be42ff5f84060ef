! Entry points for f2py: errors in x, and counts.

!> For the next formula. residuals has no rows, or is written by every sweep.
subroutine set_x_errors(handle, y, sigma, sigma_x, residuals, n, k, n_residuals)
   use srrfit_base, only: dp, i8
   use srrfit_workspace, only: workspace, workspace_at, point_at
   implicit none
   integer(i8), intent(in) :: handle, n, n_residuals
   integer, intent(in) :: k
   real(dp), intent(in), target :: y(n), sigma(n), sigma_x(n, k), residuals(n_residuals)
   type(workspace), pointer :: work
   real(dp), pointer, contiguous :: flat(:)

   work => workspace_at(handle)
   if (.not. allocated(work%errors)) allocate (work%errors)
   call point_at(n, y, work%errors%y)
   call point_at(n, sigma, work%errors%sigma)
   call point_at(n*k, sigma_x, flat)
   work%errors%sigma_x(1:n, 1:k) => flat
   call point_at(n_residuals, residuals, flat)
   if (n_residuals == n*(k + 1)) work%errors%residuals(1:n, 1:k + 1) => flat
end subroutine set_x_errors

subroutine begin_shifts(handle, x, y, sigma, sigma_x, n, k)
   use srrfit_base, only: dp, i8
   use srrfit_workspace, only: workspace, workspace_at
   implicit none
   integer(i8), intent(in) :: handle
   integer, intent(in) :: n, k
   real(dp), intent(in) :: x(n, k), y(n), sigma(n), sigma_x(n, k)
   type(workspace), pointer :: work

   work => workspace_at(handle)
   call work%shifts%begin(x, sigma_x, y, sigma)
end subroutine begin_shifts

!> Take the model's values, and give the next x. Once finished, found has the stand-in, the scales
!> of its derivatives, and the residuals.
subroutine tell_shifts(handle, values, k, probe, found, finished, n)
   use srrfit_base, only: dp, i8
   use srrfit_workspace, only: workspace, workspace_at
   implicit none
   integer(i8), intent(in) :: handle
   integer, intent(in) :: n, k
   real(dp), intent(in) :: values(n)
   real(dp), intent(out) :: probe(n, k), found(n, 3)
   logical, intent(out) :: finished
   type(workspace), pointer :: work

   work => workspace_at(handle)
   call work%shifts%tell_values(values)
   probe = work%shifts%probe
   finished = work%shifts%finished
   if (.not. finished) return
   found(:, 1) = work%shifts%stand_in
   found(:, 2) = work%shifts%scales
   found(:, 3) = work%shifts%residuals
end subroutine tell_shifts

!> Each count's share of the deviance, and the sigma that a search gives it.
subroutine count_errors(y, means, deviances, rough_sigma, n)
   use srrfit_base, only: dp, i8
   use srrfit_counts, only: deviance_of, variance_of, rough_counts, exact_counts
   implicit none
   integer(i8), intent(in) :: n
   real(dp), intent(in) :: y(n), means(n)
   real(dp), intent(out) :: deviances(n), rough_sigma(n)

   deviances = deviance_of(exact_counts, y, means)
   rough_sigma = sqrt(variance_of(rough_counts, y, means))
end subroutine count_errors
