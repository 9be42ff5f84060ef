! Entry points for f2py: the slopes of a function of the parameters, by differences.

subroutine begin_slopes(handle, point, axes, lower, upper, values, m, k, n)
   use srrfit_base, only: dp, i8
   use srrfit_workspace, only: workspace, workspace_at
   implicit none
   integer(i8), intent(in) :: handle
   integer, intent(in) :: m, k, n
   real(dp), intent(in) :: point(m), axes(m, k), lower(m), upper(m), values(n)
   type(workspace), pointer :: work

   work => workspace_at(handle)
   allocate (work%slopes)
   call work%slopes%begin(point, axes, lower, upper, values)
end subroutine begin_slopes

subroutine next_slope_probe(handle, m, probe, finished, tentative)
   use srrfit_base, only: dp, i8
   use srrfit_workspace, only: workspace, workspace_at
   implicit none
   integer(i8), intent(in) :: handle
   integer, intent(in) :: m
   real(dp), intent(out) :: probe(m)
   logical, intent(out) :: finished, tentative
   type(workspace), pointer :: work

   work => workspace_at(handle)
   probe = work%slopes%probe
   finished = work%slopes%finished
   tentative = work%slopes%is_tentative()
end subroutine next_slope_probe

subroutine tell_slopes(handle, values, n)
   use srrfit_base, only: dp, i8
   use srrfit_workspace, only: workspace, workspace_at
   implicit none
   integer(i8), intent(in) :: handle
   integer, intent(in) :: n
   real(dp), intent(in) :: values(n)
   type(workspace), pointer :: work

   work => workspace_at(handle)
   call work%slopes%tell(values)
end subroutine tell_slopes

subroutine get_slopes(handle, n, k, slopes)
   use srrfit_base, only: dp, i8
   use srrfit_workspace, only: workspace, workspace_at
   implicit none
   integer(i8), intent(in) :: handle
   integer, intent(in) :: n, k
   real(dp), intent(out) :: slopes(n, k)
   type(workspace), pointer :: work

   work => workspace_at(handle)
   slopes = work%slopes%slopes
end subroutine get_slopes
