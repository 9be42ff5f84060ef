! Entry points for f2py: workspaces, data, factors and solutions. _binding.py is their only caller.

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

subroutine kernel_level(level)
   use srrfit_cpu, only: cpu_level
   implicit none
   integer, intent(out) :: level
   level = cpu_level()
end subroutine kernel_level

!> A forked child would wait for ever for the parent's idle threads.
subroutine release_threads()
!$ use omp_lib, only: omp_pause_resource_all, omp_pause_soft
   implicit none
!$ if (omp_pause_resource_all(omp_pause_soft) /= 0) return
end subroutine release_threads

subroutine set_data(handle, y, sigma, residuals, n, n_sigma, n_residuals)
   use srrfit_base, only: dp, i8
   use srrfit_workspace, only: workspace, workspace_at, point_at
   implicit none
   integer(i8), intent(in) :: handle, n, n_sigma, n_residuals
   real(dp), intent(in), target :: y(n), sigma(n_sigma), residuals(n_residuals)
   type(workspace), pointer :: work

   work => workspace_at(handle)
   call point_at(n, y, work%data%y)
   call point_at(n_sigma, sigma, work%data%sigma)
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
   work%source => work%matrix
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
   call work%formula%compile(reshape(code, [4, n_code/4]), constants, m, columns)
   work%source => work%formula
   linear = work%formula%formula%is_linear_in(spread(.true., 1, m))
end subroutine set_formula

subroutine forbid_threads(handle)
   use srrfit_base, only: i8
   use srrfit_workspace, only: workspace, workspace_at
   implicit none
   integer(i8), intent(in) :: handle
   type(workspace), pointer :: work

   work => workspace_at(handle)
   work%source%thread_safe = .false.
end subroutine forbid_threads

subroutine is_linear_in(handle, chosen, linear, m)
   use srrfit_base, only: i8
   use srrfit_workspace, only: workspace, workspace_at
   implicit none
   integer(i8), intent(in) :: handle
   integer, intent(in) :: m, chosen(m)
   logical, intent(out) :: linear
   type(workspace), pointer :: work

   work => workspace_at(handle)
   linear = work%formula%formula%is_linear_in(chosen /= 0)
end subroutine is_linear_in

!> The formula's values, and its derivatives by the first k parameters.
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
   call work%formula%tabulate(point, [(j, j=1, k)], values, jacobian)
end subroutine tabulate

!> The weighted norms of the source's values and of their difference from those expected.
subroutine compare(handle, point, expected, difference, magnitude, m, n)
   !f2py threadsafe
   use srrfit_base, only: dp, i8
   use srrfit_source, only: observations
   use srrfit_sweep, only: sweep
   use srrfit_workspace, only: workspace, workspace_at, point_at
   implicit none
   integer(i8), intent(in) :: handle, n
   integer, intent(in) :: m
   real(dp), intent(in) :: point(m)
   real(dp), intent(in), target :: expected(n)
   real(dp), intent(out) :: difference, magnitude
   type(workspace), pointer :: work
   type(observations) :: data
   type(sweep) :: pass
   integer :: j

   work => workspace_at(handle)
   call point_at(n, expected, data%y)
   data%sigma => work%data%sigma
   call work%source%move_to(point, [(j, j=1, m)])
   call pass%add_rows(work%source, data)
   difference = pass%misfit
   magnitude = pass%model_norm
end subroutine compare

!> Merge a factor into the workspace's. A second layer is its unweighted triangle.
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
   other%r = triangles(:, :, 1)
   if (layers == 2) other%unweighted = triangles(:, :, 2)
   other%n_rows = n_rows
   other%lightest = lightest
   other%heaviest = heaviest
   if (allocated(work%factor%r)) then
      call work%factor%absorb(other)
   else
      call other%move_to(work%factor)
   end if
end subroutine absorb_factor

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
   k = size(work%factor%r, 1)
   layers = merge(2, 1, allocated(work%factor%unweighted))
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

!> Fold in rows from done on, but only about a second's worth, so that Ctrl-C is noticed.
subroutine fold_some_rows(handle, m, rereadable, done, now_done, sound)
   !f2py threadsafe
   use srrfit_base, only: dp, i8
   use srrfit_linear, only: add_linear_rows
   use srrfit_sweep, only: segment_rows
   use srrfit_workspace, only: workspace, workspace_at
   implicit none
   integer(i8), intent(in) :: handle, done
   integer, intent(in) :: m
   logical, intent(in) :: rereadable
   integer(i8), intent(out) :: now_done
   logical, intent(out) :: sound
   type(workspace), pointer :: work
   integer(i8) :: rows

   work => workspace_at(handle)
   rows = int(3e10_dp/(real(m, dp)**2 + 40*m + 100 + work%source%cost), i8)
   if (rows > segment_rows(m)) rows = segment_rows(m)*(rows/segment_rows(m))
   now_done = min(size(work%data%y, kind=i8), done + max(rows, 256_i8))
   call add_linear_rows(work%factor, m, work%source, work%data, rereadable, done + 1, now_done)
   sound = work%factor%is_sound()
end subroutine fold_some_rows

subroutine solve_factor(handle, start, fixed, absolute_sigma, confidence, m)
   !f2py threadsafe
   use srrfit_base, only: dp, i8
   use srrfit_linear, only: solve_linear
   use srrfit_solution, only: error_model
   use srrfit_workspace, only: workspace, workspace_at
   implicit none
   integer(i8), intent(in) :: handle
   integer, intent(in) :: m
   real(dp), intent(in) :: start(m), fixed(m), confidence
   logical, intent(in) :: absolute_sigma
   type(workspace), pointer :: work

   work => workspace_at(handle)
   call solve_linear(work%factor, start, fixed /= 0, error_model(absolute_sigma, confidence), &
                     work%solution, work%source, work%data)
end subroutine solve_factor

subroutine solution_shape(handle, m, solved, n_null, n_data, dof, chi2, dse, p_value, scale, &
                          coverage)
   use srrfit_base, only: dp, i8
   use srrfit_workspace, only: workspace, workspace_at
   implicit none
   integer(i8), intent(in) :: handle
   integer, intent(out) :: m, solved, n_null
   integer(i8), intent(out) :: n_data, dof
   real(dp), intent(out) :: chi2, dse, p_value, scale, coverage
   type(workspace), pointer :: work

   work => workspace_at(handle)
   m = size(work%solution%values)
   solved = size(work%solution%root, 2)
   n_null = size(work%solution%null_space, 2)
   n_data = work%solution%n_data
   dof = work%solution%dof
   chi2 = work%solution%chi2
   dse = work%solution%dse
   p_value = work%solution%p_value
   scale = work%solution%scale
   coverage = work%solution%coverage
end subroutine solution_shape

subroutine get_solution(handle, m, solved, n_null, values, stderr, uncertainty, sensitivity, &
                        roles, &
                        correlation, triangle, root, null_vectors)
   use srrfit_base, only: dp, i8
   use srrfit_workspace, only: workspace, workspace_at
   implicit none
   integer(i8), intent(in) :: handle
   integer, intent(in) :: m, solved, n_null
   real(dp), intent(out) :: values(m), stderr(m), uncertainty(m), sensitivity(m), correlation(m, m)
   real(dp), intent(out) :: triangle(solved + 1, solved + 1), root(m, solved), &
      null_vectors(m, n_null)
   integer, intent(out) :: roles(m)
   type(workspace), pointer :: work

   work => workspace_at(handle)
   values = work%solution%values
   stderr = work%solution%stderr
   uncertainty = work%solution%uncertainty
   sensitivity = work%solution%sensitivity
   roles = work%solution%roles
   correlation = work%solution%correlation
   triangle = work%solution%factor%r
   root = work%solution%root
   null_vectors = work%solution%null_space
end subroutine get_solution

subroutine propagate(root, null_vectors, scale, gradients, components, stderr, m, solved, n_null, n)
   !f2py threadsafe
   use srrfit_base, only: dp, i8
   use srrfit_solution, only: propagate_errors
   implicit none
   integer, intent(in) :: m, solved, n_null
   integer(i8), intent(in) :: n
   real(dp), intent(in) :: root(m, solved), null_vectors(m, n_null), scale, gradients(n, m)
   real(dp), intent(out) :: components(n, solved), stderr(n)
   call propagate_errors(root, null_vectors, scale, gradients, components, stderr)
end subroutine propagate

subroutine factor_covariance(matrix, bad_row, n)
   !f2py threadsafe
   use srrfit_base, only: dp
   use srrfit_whitening, only: cholesky
   implicit none
   integer, intent(in) :: n
   real(dp), intent(inout) :: matrix(n, n)
   integer, intent(out) :: bad_row
   call cholesky(matrix, bad_row)
end subroutine factor_covariance

subroutine whiten_columns(triangle, columns, n, k)
   !f2py threadsafe
   use srrfit_base, only: dp
   use srrfit_whitening, only: whiten
   implicit none
   integer, intent(in) :: n, k
   real(dp), intent(in) :: triangle(n, n)
   real(dp), intent(inout) :: columns(n, k)
   call whiten(triangle, columns)
end subroutine whiten_columns

subroutine robust_weights(scheme, scale, z, weights, n)
   use srrfit_base, only: dp, i8
   use srrfit_robust, only: weighting
   implicit none
   integer, intent(in) :: scheme
   integer(i8), intent(in) :: n
   real(dp), intent(in) :: scale, z(n)
   real(dp), intent(out) :: weights(n)
   type(weighting) :: robust

   robust = weighting(scheme, scale)
   weights = robust%weight(z)
end subroutine robust_weights

subroutine coverage_factor(confidence, dof, absolute_sigma, factor)
   use srrfit_base, only: dp, i8
   use srrfit_solution, only: error_model
   implicit none
   real(dp), intent(in) :: confidence
   integer(i8), intent(in) :: dof
   logical, intent(in) :: absolute_sigma
   real(dp), intent(out) :: factor
   type(error_model) :: errors

   errors = error_model(absolute_sigma, confidence)
   factor = errors%coverage(dof)
end subroutine coverage_factor

subroutine chi2_probability(chi2, dof, tail)
   use srrfit_base, only: dp, i8
   use srrfit_distributions, only: chi2_tail
   implicit none
   real(dp), intent(in) :: chi2
   integer(i8), intent(in) :: dof
   real(dp), intent(out) :: tail
   tail = chi2_tail(chi2, dof)
end subroutine chi2_probability
