! Entry points for f2py: workspaces, and the data, sources and factors in them.

subroutine open_workspace(handle)
   use srrfit_base, only: i8
   use srrfit_workspace, only: workspace, handle_of
   implicit none
   integer(i8), intent(out) :: handle
   type(workspace), pointer :: work

   allocate (work)
   handle = handle_of(work)
end subroutine open_workspace

subroutine close_workspace(handle)
   use srrfit_base, only: i8
   use srrfit_workspace, only: workspace, workspace_at
   implicit none
   integer(i8), intent(in) :: handle
   type(workspace), pointer :: work

   work => workspace_at(handle)
   deallocate (work)
end subroutine close_workspace

subroutine set_data(handle, y, sigma, residuals, n, n_sigma, n_residuals)
   use srrfit_base, only: dp, i8
   use srrfit_workspace, only: workspace, workspace_at, point_at
   implicit none
   integer(i8), intent(in) :: handle, n, n_sigma, n_residuals
   real(dp), intent(in), target :: y(n), sigma(n_sigma), residuals(n_residuals)
   type(workspace), pointer :: work

   work => workspace_at(handle)
   call point_at(n, y, work%data%y)
   call point_at(n_sigma, sigma, work%data%noise%sigma)
   nullify (work%data%residuals)
   if (n_residuals == n .and. n > 0) call point_at(n, residuals, work%data%residuals)
end subroutine set_data

subroutine set_matrix(handle, elements, origin, row_stride, column_stride, n)
   use srrfit_base, only: dp, i8
   use srrfit_workspace, only: workspace, workspace_at, point_at
   implicit none
   integer(i8), intent(in) :: handle, origin, row_stride, column_stride, n
   real(dp), intent(in), target :: elements(n)
   type(workspace), pointer :: work

   work => workspace_at(handle)
   call point_at(n, elements, work%matrix%elements)
   work%matrix%origin = origin + 1
   work%matrix%row_stride = row_stride
   work%matrix%column_stride = column_stride
   work%data%source => work%matrix
end subroutine set_matrix

subroutine set_formula(handle, code, constants, m, columns, linear, n_code, n_constants, n, k)
   use srrfit_base, only: dp, i8
   use srrfit_workspace, only: workspace, workspace_at
   implicit none
   integer(i8), intent(in) :: handle, n
   integer, intent(in) :: m, n_code, n_constants, k, code(n_code)
   real(dp), intent(in) :: constants(n_constants)
   real(dp), intent(in), target :: columns(n, k)
   logical, intent(out) :: linear
   type(workspace), pointer :: work

   work => workspace_at(handle)
   call move_alloc(work%errors, work%formula%errors)
   call work%formula%compile(reshape(code, [4, n_code/4]), constants, m, columns, work%members)
   work%data%source => work%formula
   work%has_formula = .true.
   linear = work%formula%formula%is_linear_in(spread(.true., 1, m)) .and. &
      .not. allocated(work%formula%errors)
end subroutine set_formula

subroutine formula_iterates(handle, iterates)
   use srrfit_base, only: i8
   use srrfit_workspace, only: workspace, workspace_at
   implicit none
   integer(i8), intent(in) :: handle
   logical, intent(out) :: iterates
   type(workspace), pointer :: work

   work => workspace_at(handle)
   iterates = work%formula%formula%iterates()
end subroutine formula_iterates

subroutine forbid_threads(handle)
   use srrfit_base, only: i8
   use srrfit_workspace, only: workspace, workspace_at
   implicit none
   integer(i8), intent(in) :: handle
   type(workspace), pointer :: work

   work => workspace_at(handle)
   if (associated(work%data%source)) work%data%source%thread_safe = .false.
   if (allocated(work%sets)) work%sets%thread_safe = .false.
end subroutine forbid_threads

!> The formula's values, and its derivatives by the first k parameters, or by its k slots.
subroutine tabulate(handle, point, n, k, values, jacobian, m)
   !f2py threadsafe
   use srrfit_base, only: dp, i8
   use srrfit_workspace, only: workspace, workspace_at
   implicit none
   integer(i8), intent(in) :: handle, n
   integer, intent(in) :: k, m
   real(dp), intent(in) :: point(m)
   real(dp), intent(out) :: values(n), jacobian(n, k)
   type(workspace), pointer :: work
   integer :: j

   work => workspace_at(handle)
   if (work%formula%sparse .and. k == 0) then
      call work%formula%tabulate(point, [integer ::], values)
   else
      call work%formula%tabulate(point, [(j, j=1, min(k, m))], values, jacobian)
   end if
end subroutine tabulate

!> The weighted norms of the source's values and of their difference from those expected.
subroutine compare(handle, point, expected, difference, magnitude, m, n)
   !f2py threadsafe
   use srrfit_base, only: dp, i8
   use srrfit_part, only: part
   use srrfit_sweep, only: sweep
   use srrfit_workspace, only: workspace, workspace_at, point_at
   implicit none
   integer(i8), intent(in) :: handle, n
   integer, intent(in) :: m
   real(dp), intent(in) :: point(m)
   real(dp), intent(in), target :: expected(n)
   real(dp), intent(out) :: difference, magnitude
   type(workspace), pointer :: work
   type(part) :: data
   type(sweep) :: pass
   integer :: j

   work => workspace_at(handle)
   data = work%data
   nullify (data%residuals)
   call point_at(n, expected, data%y)
   call pass%add_parts([data], point, [(j, j=1, m)])
   difference = pass%misfit
   magnitude = pass%model_norm
end subroutine compare

!> Merge a factor into the workspace's. A second layer is its unweighted triangle. If k is 0, the
!> layers are on the shelf as rows.
subroutine absorb_factor(handle, triangles, n_rows, lightest, heaviest, k, k2, layers)
   !f2py threadsafe
   use srrfit_base, only: dp, i8
   use srrfit_factor, only: triangular_factor
   use srrfit_workspace, only: workspace, workspace_at
   implicit none
   integer(i8), intent(in) :: handle, n_rows
   integer, intent(in) :: k, k2, layers
   real(dp), intent(in) :: triangles(k, k2, layers), lightest, heaviest
   type(workspace), pointer :: work
   type(triangular_factor) :: other

   work => workspace_at(handle)
   if (k > 0) then
      other%r = triangles(:, :, 1)
      if (layers == 2) other%unweighted = triangles(:, :, 2)
   else if (layers == 2) then
      call other%take_rows(work%shelf(1), work%shelf(2))
   else
      call other%take_rows(work%shelf(1))
   end if
   other%n_rows = n_rows
   other%lightest = lightest
   other%heaviest = heaviest
   if (work%factor%is_begun()) then
      call work%factor%absorb(other)
   else
      call other%move_to(work%factor)
   end if
end subroutine absorb_factor

!> For a grouped factor k is -1, and its layers are put on the shelf.
subroutine factor_shape(handle, k, layers, n_rows, lightest, heaviest)
   use srrfit_base, only: dp, i8
   use srrfit_workspace, only: workspace, workspace_at
   implicit none
   integer(i8), intent(in) :: handle
   integer, intent(out) :: k, layers
   integer(i8), intent(out) :: n_rows
   real(dp), intent(out) :: lightest, heaviest
   type(workspace), pointer :: work

   work => workspace_at(handle)
   k = 0
   if (allocated(work%factor%r)) k = size(work%factor%r, 1)
   layers = merge(2, 1, work%factor%is_stiff())
   if (work%factor%is_grouped()) then
      k = -1
      work%shelf(1) = work%factor%as_rows(weighted=.true.)
      if (layers == 2) work%shelf(2) = work%factor%as_rows(weighted=.false.)
   end if
   n_rows = work%factor%n_rows
   lightest = work%factor%lightest
   heaviest = work%factor%heaviest
end subroutine factor_shape

subroutine get_factor(handle, k, layers, triangles)
   use srrfit_base, only: dp, i8
   use srrfit_workspace, only: workspace, workspace_at
   implicit none
   integer(i8), intent(in) :: handle
   integer, intent(in) :: k, layers
   real(dp), intent(out) :: triangles(k, k, layers)
   type(workspace), pointer :: work

   work => workspace_at(handle)
   triangles(:, :, 1) = work%factor%r
   if (layers == 2) triangles(:, :, 2) = work%factor%unweighted
end subroutine get_factor

!> The roots of the diagonal of V, for the workspace's factor of m parameters.
subroutine factor_spreads(handle, m, spreads)
   !f2py threadsafe
   use srrfit_base, only: dp, i8
   use srrfit_srr, only: rounder
   use srrfit_workspace, only: workspace, workspace_at
   implicit none
   integer(i8), intent(in) :: handle
   integer, intent(in) :: m
   real(dp), intent(out) :: spreads(m)
   type(workspace), pointer :: work
   type(rounder) :: inverter
   integer :: j

   work => workspace_at(handle)
   call inverter%adopt(work%factor, [(j, j=1, m)], [(0.0_dp, j=1, m)])
   spreads = inverter%spreads()
end subroutine factor_spreads

!> Make the sweep of wanted_sweep, on this workspace's share of the rows. The factor stays in the
!> workspace.
subroutine sweep_share(handle, point, columns, k, robust, robust_scale, counts, norms, n_rows, m)
   !f2py threadsafe
   use srrfit_base, only: dp, i8
   use srrfit_robust, only: weighting
   use srrfit_sweep, only: sweep, gather_factor, gather_misfit
   use srrfit_workspace, only: workspace, workspace_at, parts_of
   implicit none
   integer(i8), intent(in) :: handle
   integer, intent(in) :: m, columns(m), k, robust, counts
   real(dp), intent(in) :: point(m), robust_scale
   real(dp), intent(out) :: norms(7)
   integer(i8), intent(out) :: n_rows
   type(workspace), pointer :: work
   type(sweep) :: pass

   work => workspace_at(handle)
   work%data%noise%robust = weighting(robust, robust_scale)
   work%data%noise%counts = counts
   if (allocated(work%parts)) work%parts%noise%robust = work%data%noise%robust
   if (allocated(work%parts)) work%parts%noise%counts = counts
   call pass%begin(merge(gather_factor, gather_misfit, k >= 0), k)
   call pass%add_parts(parts_of(work), point, columns(:max(k, 0)))
   call pass%factor%move_to(work%factor)
   norms = [pass%misfit, pass%loss, pass%model_norm, pass%moments]
   n_rows = pass%n_rows
end subroutine sweep_share
