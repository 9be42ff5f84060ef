! Entry points for f2py: fits, roundings and profiles, by reverse communication.

!> Describe the problem. job is the method of a rounding, or -1 for a fit, or -2 for a profile.
subroutine new_task(handle, job, limits, supply, weighted, counts, absolute_sigma, confidence, &
                    robust, method, max_cycles, m)
   use srrfit_base, only: dp, i8
   use srrfit_counts, only: no_counts, exact_counts
   use srrfit_rounding, only: round_shortest
   use srrfit_settings, only: solver_settings, from_factor, from_chunks, from_rows
   use srrfit_shortest, only: shortest_task
   use srrfit_solution, only: error_model
   use srrfit_workspace, only: workspace, workspace_at, set_limits
   implicit none
   integer(i8), intent(in) :: handle
   integer, intent(in) :: m, job, supply, method, max_cycles, robust
   logical, intent(in) :: weighted, absolute_sigma, counts
   real(dp), intent(in) :: limits(m, 5), confidence
   type(workspace), pointer :: work

   work => workspace_at(handle)
   select case (job)
   case (-1)
      allocate (work%fitting)
      work%task => work%fitting
   case (-2)
      allocate (work%profile)
      work%task => work%profile
   case default
      if (job == round_shortest) allocate (shortest_task :: work%rounding)
      if (job /= round_shortest) allocate (work%rounding)
      work%rounding%method = job
      work%task => work%rounding
   end select
   call set_limits(work%task%constraints, limits)
   work%task%settings = solver_settings(method, max_cycles, supply)
   work%task%errors = error_model(absolute_sigma, confidence)
   work%task%robust%scheme = robust
   work%task%weighted = weighted
   work%task%counts = merge(exact_counts, no_counts, counts)
   if (supply /= from_factor .and. supply /= from_chunks) work%task%parts = work%parts
   work%task%sparse = work%sparse .or. work%factor%is_grouped()
   if (supply == from_rows) call work%task%look_for_zeros()
end subroutine new_task

subroutine add_tie(handle, j, code, constants, n_code, n_constants)
   use srrfit_base, only: dp, i8
   use srrfit_workspace, only: workspace, workspace_at
   implicit none
   integer(i8), intent(in) :: handle
   integer, intent(in) :: j, n_code, n_constants, code(n_code)
   real(dp), intent(in) :: constants(n_constants)
   type(workspace), pointer :: work

   work => workspace_at(handle)
   call work%task%constraints%tie(j + 1, reshape(code, [4, n_code/4]), constants)
end subroutine add_tie

!> How hard to search, and in which ranges.
subroutine plan_search(handle, effort, ranges, m)
   use srrfit_base, only: dp, i8
   use srrfit_workspace, only: workspace, workspace_at
   implicit none
   integer(i8), intent(in) :: handle
   integer, intent(in) :: effort, m
   real(dp), intent(in) :: ranges(m, 2)
   type(workspace), pointer :: work

   work => workspace_at(handle)
   work%fitting%effort = effort
   work%fitting%low = ranges(:, 1)
   work%fitting%high = ranges(:, 2)
end subroutine plan_search

!> A prior unit of 0 is still to be found. Any other marks a refit, whose model has been checked.
subroutine start_fit(handle, values, guessed, linear, only_folds, prior_unit, m)
   use srrfit_base, only: dp, i8
   use srrfit_workspace, only: workspace, workspace_at
   implicit none
   integer(i8), intent(in) :: handle
   integer, intent(in) :: m, guessed(m)
   real(dp), intent(in) :: values(m), prior_unit
   logical, intent(in) :: linear, only_folds
   type(workspace), pointer :: work

   work => workspace_at(handle)
   call work%factor%move_to(work%fitting%linear_factor)
   work%fitting%guessed = guessed /= 0
   work%fitting%linear = linear
   work%fitting%only_folds = only_folds
   work%fitting%first_row = 0
   work%fitting%checks_derivatives = .not. prior_unit > 0
   work%fitting%constraints%prior_unit_is_known = prior_unit > 0
   if (prior_unit > 0) work%fitting%constraints%prior_unit = prior_unit
   call work%fitting%start(values)
end subroutine start_fit

!> The fit that a rounding or a profile starts from. If k is 0, its triangle is in transit, as rows.
subroutine set_solution(handle, values, uncertainty, sensitivity, roles, triangle, n_data, dof, &
                        chi2, dse, p_value, scale, coverage, robust_scale, prior_unit, m, k)
   use srrfit_base, only: dp, i8
   use srrfit_workspace, only: workspace, workspace_at
   implicit none
   integer(i8), intent(in) :: handle, n_data, dof
   integer, intent(in) :: m, k, roles(m)
   real(dp), intent(in) :: values(m), uncertainty(m), sensitivity(m), triangle(k, k)
   real(dp), intent(in) :: chi2, dse, p_value, scale, coverage, robust_scale, prior_unit
   type(workspace), pointer :: work

   work => workspace_at(handle)
   allocate (work%fit)
   work%fit%values = values
   work%fit%uncertainty = uncertainty
   work%fit%sensitivity = sensitivity
   work%fit%roles = roles
   if (k > 0) work%fit%factor%r = triangle
   if (k == 0) call work%fit%factor%take_rows(work%in_transit(1))
   work%fit%factor%n_rows = n_data
   work%fit%dof = dof
   work%fit%chi2 = chi2
   work%fit%dse = dse
   work%fit%p_value = p_value
   work%fit%scale = scale
   work%fit%coverage = coverage
   work%fit%robust_scale = robust_scale
   work%fit%prior_unit = prior_unit
end subroutine set_solution

subroutine start_rounding(handle, last_first, digit, drop_insignificant, tolerance)
   !f2py threadsafe
   use srrfit_base, only: dp, i8
   use srrfit_factor, only: triangular_factor
   use srrfit_srr, only: rounding_rule
   use srrfit_workspace, only: workspace, workspace_at
   implicit none
   integer(i8), intent(in) :: handle
   integer, intent(in) :: digit
   real(dp), intent(in) :: tolerance
   logical, intent(in) :: last_first, drop_insignificant
   type(triangular_factor) :: factor
   type(workspace), pointer :: work

   work => workspace_at(handle)
   work%rounding%tolerance = tolerance
   work%rounding%rounder%rule = rounding_rule(last_first, digit, drop_insignificant)
   call work%factor%move_to(factor)  ! the sweeps of chunks arrive in its place
   call work%rounding%start_rounding(work%fit, factor)
   deallocate (work%fit)
end subroutine start_rounding

subroutine start_profile(handle, j)
   !f2py threadsafe
   use srrfit_base, only: i8
   use srrfit_workspace, only: workspace, workspace_at
   implicit none
   integer(i8), intent(in) :: handle
   integer, intent(in) :: j
   type(workspace), pointer :: work

   work => workspace_at(handle)
   call work%factor%move_to(work%profile%linear_factor)
   call work%profile%begin(work%fit, j + 1)
end subroutine start_profile

subroutine get_profile(handle, ends, kinds, lower_at)
   use srrfit_base, only: dp, i8
   use srrfit_workspace, only: workspace, workspace_at
   implicit none
   integer(i8), intent(in) :: handle
   real(dp), intent(out) :: ends(2), lower_at
   integer, intent(out) :: kinds(2)
   type(workspace), pointer :: work

   work => workspace_at(handle)
   ends = work%profile%ends
   kinds = work%profile%kinds
   lower_at = work%profile%lower_at
end subroutine get_profile

!> The place of the part whose model is wanted, counted from 0.
subroutine wanted_part(handle, place)
   use srrfit_base, only: i8
   use srrfit_workspace, only: workspace, workspace_at
   implicit none
   integer(i8), intent(in) :: handle
   integer, intent(out) :: place
   type(workspace), pointer :: work

   work => workspace_at(handle)
   place = work%evaluator%number - 1
end subroutine wanted_part

subroutine next_request(handle, point, request, m)
   !f2py threadsafe
   use srrfit_base, only: dp, i8
   use srrfit_workspace, only: workspace, workspace_at
   implicit none
   integer(i8), intent(in) :: handle
   integer, intent(in) :: m
   real(dp), intent(inout) :: point(m)
   integer, intent(out) :: request
   type(workspace), pointer :: work

   work => workspace_at(handle)
   request = work%evaluator%next_request(work%task, point)
end subroutine next_request

subroutine may_fail(handle, tentative)
   use srrfit_base, only: i8
   use srrfit_workspace, only: workspace, workspace_at
   implicit none
   integer(i8), intent(in) :: handle
   logical, intent(out) :: tentative
   type(workspace), pointer :: work

   work => workspace_at(handle)
   tentative = work%evaluator%may_fail(work%task)
end subroutine may_fail

subroutine give_values(handle, values, point, request, n, m)
   !f2py threadsafe
   use srrfit_base, only: dp, i8
   use srrfit_workspace, only: workspace, workspace_at
   implicit none
   integer(i8), intent(in) :: handle, n
   integer, intent(in) :: m
   real(dp), intent(in) :: values(n)
   real(dp), intent(inout) :: point(m)
   integer, intent(out) :: request
   type(workspace), pointer :: work

   work => workspace_at(handle)
   if (work%evaluator%takes_values(work%task)) then
      call work%evaluator%give_values(work%task, values)
   else
      call work%evaluator%give_rows(work%task, 1_i8, values, work%jacobian)
   end if
   request = work%evaluator%next_request(work%task, point)
end subroutine give_values

!> The derivatives, if they were asked for, are the matrix that was set last.
subroutine give_block(handle, first, values, n)
   !f2py threadsafe
   use srrfit_base, only: dp, i8
   use srrfit_workspace, only: workspace, workspace_at
   implicit none
   integer(i8), intent(in) :: handle, first, n
   real(dp), intent(in) :: values(n)
   type(workspace), pointer :: work

   work => workspace_at(handle)
   call work%evaluator%give_rows(work%task, first + 1, values, work%jacobian)
end subroutine give_block

!> The rows folded, the cycles made, or the parameters rounded: whichever the task counts.
subroutine task_progress(handle, count)
   use srrfit_base, only: i8
   use srrfit_workspace, only: workspace, workspace_at
   implicit none
   integer(i8), intent(in) :: handle
   integer(i8), intent(out) :: count
   type(workspace), pointer :: work

   work => workspace_at(handle)
   if (allocated(work%rounding)) then
      count = work%rounding%rounded_count()
   else
      count = work%task%cycles + merge(0, work%task%solver%cycles, work%task%done)
   end if
   if (.not. allocated(work%fitting)) return
   if (work%fitting%linear) count = work%fitting%rows_folded
end subroutine task_progress

!> How the task ended. A linear fit's factor goes back to the workspace. For a grouped solution,
!> solved is -1, and its triangle, root and null space are put in transit.
subroutine task_ending(handle, status, cycles, n_remarks, solved, n_null)
   use srrfit_base, only: i8
   use srrfit_workspace, only: workspace, workspace_at
   implicit none
   integer(i8), intent(in) :: handle
   integer, intent(out) :: status, cycles, n_remarks, solved, n_null
   type(workspace), pointer :: work

   work => workspace_at(handle)
   call work%task%linear_factor%move_to(work%factor)
   status = work%task%status
   cycles = work%task%cycles
   n_remarks = 0
   if (allocated(work%task%remarks)) n_remarks = size(work%task%remarks)
   solved = 0
   n_null = 0
   if (allocated(work%task%result%root_rows)) then
      solved = -1
      work%in_transit(1) = work%task%result%factor%as_rows(weighted=.true.)
      work%in_transit(2) = work%task%result%root_rows
      work%in_transit(3) = work%task%result%null_rows
   end if
   if (.not. allocated(work%task%result%root)) return
   solved = size(work%task%result%root, 2)
   n_null = size(work%task%result%null_space, 2)
end subroutine task_ending

subroutine get_remark(handle, k, m, code, text, concerned)
   use srrfit_base, only: i8
   use srrfit_workspace, only: workspace, workspace_at
   implicit none
   integer(i8), intent(in) :: handle
   integer, intent(in) :: k, m
   character(len=24), intent(out) :: code
   character(len=400), intent(out) :: text
   integer, intent(out) :: concerned(m)
   type(workspace), pointer :: work

   work => workspace_at(handle)
   code = work%task%remarks(k + 1)%code
   text = work%task%remarks(k + 1)%text
   concerned = 0
   if (size(work%task%remarks(k + 1)%concerned) /= m) return
   concerned = merge(1, 0, work%task%remarks(k + 1)%concerned)
end subroutine get_remark

subroutine get_rounded(handle, m, values, last_digits, turns, chi2, dse, p_value)
   use srrfit_base, only: dp, i8
   use srrfit_workspace, only: workspace, workspace_at
   implicit none
   integer(i8), intent(in) :: handle
   integer, intent(in) :: m
   real(dp), intent(out) :: values(m), last_digits(m), chi2, dse, p_value
   integer, intent(out) :: turns(m)
   type(workspace), pointer :: work

   work => workspace_at(handle)
   values = work%task%result%values
   last_digits = work%rounding%rounder%last_digits
   turns = work%rounding%rounder%turns
   chi2 = work%task%result%chi2
   dse = work%task%result%dse
   p_value = work%task%result%p_value
end subroutine get_rounded

subroutine get_solution(handle, m, solved, n_null, values, stderr, uncertainty, sensitivity, &
                        roles, triangle, root, null_vectors, n_data, dof, chi2, dse, &
                        p_value, scale, coverage, robust_scale, prior_unit, on_kink, searched, &
                        is_model_at_fault)
   use srrfit_base, only: dp, i8
   use srrfit_workspace, only: workspace, workspace_at
   implicit none
   integer(i8), intent(in) :: handle
   integer, intent(in) :: m, solved, n_null
   real(dp), intent(out) :: values(m), stderr(m), uncertainty(m), sensitivity(m)
   real(dp), intent(out) :: triangle(solved + 1, solved + 1), root(m, solved)
   real(dp), intent(out) :: null_vectors(m, n_null)
   integer, intent(out) :: roles(m)
   integer(i8), intent(out) :: n_data, dof
   real(dp), intent(out) :: chi2, dse, p_value, scale, coverage, robust_scale, prior_unit
   logical, intent(out) :: on_kink, searched, is_model_at_fault
   type(workspace), pointer :: work

   work => workspace_at(handle)
   values = work%task%result%values
   stderr = work%task%result%stderr
   uncertainty = work%task%result%uncertainty
   sensitivity = work%task%result%sensitivity
   roles = work%task%result%roles
   if (allocated(work%task%result%root)) then
      triangle = work%task%result%factor%r
      root = work%task%result%root
      null_vectors = work%task%result%null_space
   end if
   n_data = work%task%result%n_data
   dof = work%task%result%dof
   chi2 = work%task%result%chi2
   dse = work%task%result%dse
   p_value = work%task%result%p_value
   scale = work%task%result%scale
   coverage = work%task%result%coverage
   robust_scale = work%task%result%robust_scale
   prior_unit = work%task%result%prior_unit
   on_kink = work%task%result%on_kink
   searched = work%task%result%searched
   is_model_at_fault = work%task%result%is_model_at_fault
end subroutine get_solution
