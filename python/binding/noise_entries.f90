! Entry points for f2py: the noise of a part, beyond its sigma and its law.

!> The upper Cholesky factor of the data's correlation matrix.
subroutine set_correlation(handle, root, n)
   use srrfit_base, only: dp, i8
   use srrfit_workspace, only: workspace, workspace_at
   implicit none
   integer(i8), intent(in) :: handle
   integer, intent(in) :: n
   real(dp), intent(in), target :: root(n, n)
   type(workspace), pointer :: work

   work => workspace_at(handle)
   allocate (work%stores(work%last)%correlation)
   call work%stores(work%last)%correlation%view(root)
   work%parts(work%last)%noise%correlation => work%stores(work%last)%correlation
end subroutine set_correlation

!> Those of the first k columns of x. Every sweep writes the misses in each x and in y to shifts.
!> So many planes of rows share each x. is_exact is empty if every y has an error.
subroutine set_x_errors(handle, sigma_x, shifts, n_sharing, is_exact, n, k, n_exact)
   use srrfit_base, only: dp, i8
   use srrfit_workspace, only: workspace, workspace_at, point_at_matrix
   implicit none
   integer(i8), intent(in) :: handle, n, n_exact
   integer, intent(in) :: k, n_sharing
   real(dp), intent(in), target :: sigma_x(n, k), shifts(n, k + 1)
   logical, intent(in) :: is_exact(n_exact)
   type(workspace), pointer :: work

   work => workspace_at(handle)
   call point_at_matrix(n, k, sigma_x, work%parts(work%last)%noise%sigma_x)
   call point_at_matrix(n, k + 1, shifts, work%parts(work%last)%shifts)
   work%parts(work%last)%noise%n_sharing = n_sharing
   if (n_exact == 0) return
   work%stores(work%last)%is_exact = is_exact
   work%parts(work%last)%noise%is_exact => work%stores(work%last)%is_exact
end subroutine set_x_errors

!> A formula that writes the part's sigma. Its first n_fitted columns get the fitted values,
!> and the noise has m parameters.
subroutine set_sigma_rule(handle, code, constants, columns, n_fitted, m, n_code, n_constants, &
                          n, k)
   use srrfit_base, only: dp, i8
   use srrfit_workspace, only: part_store, workspace, workspace_at
   implicit none
   integer(i8), intent(in) :: handle, n
   integer, intent(in) :: n_fitted, m, n_code, n_constants, k, code(n_code)
   real(dp), intent(in) :: constants(n_constants), columns(n, k)
   type(part_store), pointer :: store
   type(workspace), pointer :: work

   work => workspace_at(handle)
   store => work%stores(work%last)
   allocate (store%rule)
   call store%rule%compile(reshape(code, [4, n_code/4]), constants, columns, n_fitted, m)
   work%parts(work%last)%noise%rule => store%rule
end subroutine set_sigma_rule

!> The x at which the model that Python evaluates is wanted, if that is not the data's own.
subroutine shifted_x(handle, n, k, is_shifted, x)
   use srrfit_base, only: dp, i8
   use srrfit_workspace, only: workspace, workspace_at
   implicit none
   integer(i8), intent(in) :: handle, n
   integer, intent(in) :: k
   logical, intent(out) :: is_shifted
   real(dp), intent(out) :: x(n, k)
   type(workspace), pointer :: work

   work => workspace_at(handle)
   associate (state => work%evaluator%callbacks(work%evaluator%number))
      is_shifted = state%is_shifting
      if (is_shifted) x = state%shifts%probe
   end associate
end subroutine shifted_x

!> Each count's share of the deviance.
subroutine count_deviances(y, means, deviances, n)
   use srrfit_base, only: dp, i8
   use srrfit_counts, only: deviance_of, exact_counts
   implicit none
   integer(i8), intent(in) :: n
   real(dp), intent(in) :: y(n), means(n)
   real(dp), intent(out) :: deviances(n)
   deviances = deviance_of(exact_counts, y, means)
end subroutine count_deviances

!> Chains of correlated rows, with rho or their length at this value; or, if place is not -1, with
!> that among the noise's parameters. Gives a row whose time is repeated, or -1.
subroutine set_autocorrelation(handle, groups, times, value, place, repeated, n, n_times)
   use srrfit_base, only: dp, i8
   use srrfit_workspace, only: part_store, workspace, workspace_at
   implicit none
   integer(i8), intent(in) :: handle, n, n_times
   integer, intent(in) :: place
   real(dp), intent(in) :: groups(n), times(n_times), value
   integer, intent(out) :: repeated
   type(part_store), pointer :: store
   type(workspace), pointer :: work

   work => workspace_at(handle)
   store => work%stores(work%last)
   allocate (store%chains)
   call store%chains%arrange(groups, times, work%parts(work%last)%noise%sigma)
   call store%chains%take_value(value)
   store%chains%place = place + 1
   repeated = store%chains%repeated_row - 1
   work%parts(work%last)%noise%correlation => store%chains
end subroutine set_autocorrelation

!> Whiten columns by the part's chains, or do the reverse; and give the width of each row.
subroutine use_autocorrelation(handle, columns, colours, widths, n, k)
   use srrfit_base, only: dp, i8
   use srrfit_workspace, only: workspace, workspace_at
   implicit none
   integer(i8), intent(in) :: handle, n
   integer, intent(in) :: k
   real(dp), intent(inout) :: columns(n, k)
   logical, intent(in) :: colours
   real(dp), intent(out) :: widths(n)
   type(workspace), pointer :: work

   work => workspace_at(handle)
   if (colours) call work%stores(1)%chains%colour(columns)
   if (.not. colours) call work%stores(1)%chains%whiten(columns)
   widths = work%stores(1)%chains%widths()
end subroutine use_autocorrelation

!> Before a fit starts: its noise has parameters, of which the members of a family share a number.
subroutine fit_noise(handle, families, m)
   use srrfit_base, only: i8
   use srrfit_workspace, only: workspace, workspace_at
   implicit none
   integer(i8), intent(in) :: handle
   integer, intent(in) :: m, families(m)
   type(workspace), pointer :: work

   work => workspace_at(handle)
   work%fitting%noise_families = families
end subroutine fit_noise

subroutine get_noise(handle, m, values, stderr)
   use srrfit_base, only: dp, i8, nan
   use srrfit_workspace, only: workspace, workspace_at
   implicit none
   integer(i8), intent(in) :: handle
   integer, intent(in) :: m
   real(dp), intent(out) :: values(m), stderr(m)
   type(workspace), pointer :: work

   work => workspace_at(handle)
   values = work%fitting%noise%values()
   stderr = nan
   if (allocated(work%fitting%noise%search%errors)) stderr = work%fitting%noise%search%stderr()
end subroutine get_noise

!> The priors at these places are correlated, with this upper Cholesky factor.
subroutine correlate_priors(handle, places, root, k)
   use srrfit_base, only: dp, i8
   use srrfit_workspace, only: workspace, workspace_at
   implicit none
   integer(i8), intent(in) :: handle
   integer, intent(in) :: k, places(k)
   real(dp), intent(in) :: root(k, k)
   type(workspace), pointer :: work

   work => workspace_at(handle)
   work%task%constraints%correlated = places + 1
   work%task%constraints%prior_root = root
end subroutine correlate_priors
