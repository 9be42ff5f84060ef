! Entry points for f2py: data in chunks. Each chunk is swept in a workspace of its own, and the
! merged result answers the task.

!> The sweep that the task wants: its k columns, or k = -1 for no factor, and its weights. If sigma
!> follows the fit and there are values for it to follow, those are weighed_at.
subroutine wanted_sweep(handle, m, columns, k, robust, robust_scale, counts, weighed_at, is_weighed)
   use srrfit_base, only: dp, i8
   use srrfit_sweep, only: gather_factor
   use srrfit_workspace, only: workspace, workspace_at
   implicit none
   integer(i8), intent(in) :: handle
   integer, intent(in) :: m
   integer, intent(out) :: columns(m), k, robust, counts
   real(dp), intent(out) :: robust_scale, weighed_at(m)
   logical, intent(out) :: is_weighed
   type(workspace), pointer :: work

   work => workspace_at(handle)
   columns(:size(work%task%columns)) = work%task%columns
   k = merge(size(work%task%columns), -1, work%task%pass%gathers == gather_factor)
   robust = work%task%robust%scheme
   robust_scale = work%task%robust%scale
   counts = work%task%counts
   is_weighed = allocated(work%fitting)
   if (is_weighed) is_weighed = allocated(work%fitting%weighed_at)
   if (is_weighed) weighed_at = work%fitting%weighed_at
end subroutine wanted_sweep

!> Make that sweep of this workspace's part. The factor stays in the workspace. The last of the
!> norms is 1 if the formula for sigma has failed.
subroutine sweep_share(handle, point, columns, k, robust, robust_scale, counts, weighed_at, &
                       is_weighed, norms, n_rows, m)
   !f2py threadsafe
   use srrfit_base, only: dp, i8
   use srrfit_robust, only: weighting
   use srrfit_sweep, only: sweep, gather_factor, gather_misfit
   use srrfit_workspace, only: workspace, workspace_at
   implicit none
   integer(i8), intent(in) :: handle
   integer, intent(in) :: m, columns(m), k, robust, counts
   real(dp), intent(in) :: point(m), robust_scale, weighed_at(m)
   logical, intent(in) :: is_weighed
   real(dp), intent(out) :: norms(8)
   integer(i8), intent(out) :: n_rows
   integer, parameter :: rounds_with_shifts = 8  ! the nearest points depend on sigma in their turn
   type(sweep) :: pass
   integer :: round
   type(workspace), pointer :: work

   work => workspace_at(handle)
   norms = 0
   associate (data => work%parts(1))
      data%source%thread_safe = .false.  ! the scheduler has the threads
      if (associated(data%noise%rule)) then
         call data%noise%rule%begin(data%y, data%noise%sigma)
         do round = 1, merge(rounds_with_shifts, 1, associated(data%noise%sigma_x))
            if (.not. is_weighed) exit
            call pass%add_parts(work%parts, weighed_at, [integer ::])
            call data%noise%rule%take_fitted(data%fitted_values())
            call data%noise%rule%write_sigma(data%noise%sigma)
         end do
         if (data%noise%rule%unsound_row > 0) norms(8) = 1
      end if
      call data%noise%take_stage(weighting(robust, robust_scale), counts)
   end associate
   call pass%begin(merge(gather_factor, gather_misfit, k >= 0), k)
   call pass%add_parts(work%parts, point, columns(:max(k, 0)))
   call pass%factor%move_to(work%factor)
   norms(:7) = [pass%misfit, pass%loss, pass%model_norm, pass%moments]
   n_rows = pass%n_rows
end subroutine sweep_share

!> Answer the task with the merged shares, whose factor is the workspace's.
subroutine give_sweep(handle, norms, n_rows, scattered, n)
   !f2py threadsafe
   use srrfit_base, only: dp, i8
   use srrfit_workspace, only: workspace, workspace_at
   implicit none
   integer(i8), intent(in) :: handle, n_rows, n
   real(dp), intent(in) :: norms(8), scattered(n)
   type(workspace), pointer :: work

   work => workspace_at(handle)
   work%task%pass%misfit = norms(1)
   work%task%pass%loss = norms(2)
   work%task%pass%model_norm = norms(3)
   work%task%pass%moments = norms(4:7)
   work%task%pass%n_rows = n_rows
   work%task%scattered = scattered
   call work%factor%move_to(work%task%pass%factor)
   call work%task%answer()
end subroutine give_sweep

!> What the task cannot see of data that are elsewhere.
subroutine describe_chunks(handle, sparse, follows_fit)
   use srrfit_base, only: i8
   use srrfit_workspace, only: workspace, workspace_at
   implicit none
   integer(i8), intent(in) :: handle
   logical, intent(in) :: sparse, follows_fit
   type(workspace), pointer :: work

   work => workspace_at(handle)
   work%task%sparse = sparse
   if (allocated(work%fitting)) work%fitting%follows_fit = follows_fit
end subroutine describe_chunks
