! Entry points for f2py: fits and roundings by reverse communication.

!> rounding is the method of rounding, or -1 for a fit.
!> limits has the columns fixed, lower, upper, prior mean and prior width.
subroutine new_task(handle, rounding, limits, method, max_cycles, by_differences, &
                    cheap_derivatives, &
                    absolute_sigma, confidence, robust, robust_scale, prior_unit, linear, &
                    called_back, scales_priors, m)
   use srrfit_base, only: dp, i8
   use srrfit_robust, only: weighting
   use srrfit_rounding, only: round_shortest
   use srrfit_shortest, only: shortest_task
   use srrfit_solution, only: error_model
   use srrfit_solver, only: solver_settings
   use srrfit_workspace, only: workspace, workspace_at
   implicit none
   integer(i8), intent(in) :: handle
   integer, intent(in) :: m, rounding, method, max_cycles, robust
   logical, intent(in) :: by_differences, cheap_derivatives, absolute_sigma
   logical, intent(in) :: linear, called_back, scales_priors
   real(dp), intent(in) :: limits(m, 5), confidence, robust_scale, prior_unit
   type(workspace), pointer :: work

   work => workspace_at(handle)
   if (allocated(work%fitting)) deallocate (work%fitting)
   if (rounding >= 0) then
      if (rounding == round_shortest) allocate (shortest_task :: work%rounding)
      if (rounding /= round_shortest) allocate (work%rounding)
      work%rounding%method = rounding
      work%task => work%rounding
   else
      allocate (work%fitting)
      work%task => work%fitting
   end if
   call work%task%constraints%release_all(m)
   work%task%constraints%fixed = limits(:, 1) /= 0
   work%task%constraints%lower = limits(:, 2)
   work%task%constraints%upper = limits(:, 3)
   work%task%constraints%prior_mean = limits(:, 4)
   work%task%constraints%prior_width = limits(:, 5)
   work%task%settings = solver_settings(method, max_cycles, by_differences, cheap_derivatives, &
                                        linear, called_back)
   work%task%constraints%prior_unit = prior_unit
   work%task%scales_priors = scales_priors
   work%task%errors = error_model(absolute_sigma, confidence)
   work%task%robust = weighting(robust, robust_scale)
   work%task%data = work%data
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

subroutine start_fit(handle, values, m)
   use srrfit_base, only: dp, i8
   use srrfit_workspace, only: workspace, workspace_at
   implicit none
   integer(i8), intent(in) :: handle
   integer, intent(in) :: m
   real(dp), intent(in) :: values(m)
   type(workspace), pointer :: work

   work => workspace_at(handle)
   call work%task%start(values)
end subroutine start_fit

subroutine start_rounding(handle, values, uncertainty, sensitivity, roles, triangle, n_data, &
                          dof, chi2, linear, &
                          last_first, digit, drop_insignificant, tolerance, m, k)
   !f2py threadsafe
   use srrfit_base, only: dp, i8
   use srrfit_srr, only: rounding_rule
   use srrfit_workspace, only: workspace, workspace_at
   implicit none
   integer(i8), intent(in) :: handle, n_data, dof
   real(dp), intent(in) :: chi2
   integer, intent(in) :: m, k, roles(m), digit
   real(dp), intent(in) :: values(m), uncertainty(m), sensitivity(m), triangle(k, k), tolerance
   logical, intent(in) :: linear, last_first, drop_insignificant
   type(workspace), pointer :: work

   work => workspace_at(handle)
   work%solution%values = values
   work%solution%uncertainty = uncertainty
   work%solution%sensitivity = sensitivity
   work%solution%roles = roles
   work%solution%factor%r = triangle
   work%solution%factor%n_rows = n_data
   work%solution%dof = dof
   work%solution%chi2 = chi2
   work%rounding%linear = linear
   work%rounding%tolerance = tolerance
   work%rounding%rounder%rule = rounding_rule(last_first, digit, drop_insignificant)
   call work%rounding%start_rounding(work%solution)
end subroutine start_rounding

!> Answer the task from the source, or else from the factor, for about a tenth of a second.
subroutine run_task(handle, from_factor, done)
   !f2py threadsafe
   use srrfit_base, only: i8
   use srrfit_drivers, only: answer_from_source, answer_from_factor
   use srrfit_workspace, only: workspace, workspace_at
   implicit none
   integer(i8), intent(in) :: handle
   logical, intent(in) :: from_factor
   logical, intent(out) :: done
   type(workspace), pointer :: work
   integer(i8) :: began, now, rate

   work => workspace_at(handle)
   call system_clock(began, rate)
   now = began
   do while (.not. work%task%done .and. now - began < rate/10)
      if (from_factor) then
         call answer_from_factor(work%task, work%factor)
      else
         call answer_from_source(work%task, work%source)
      end if
      call system_clock(now)
   end do
   done = work%task%done
end subroutine run_task

subroutine next_request(handle, point, request, m)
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

!> job is 1 to 4: to fold, solve, minimise or round.
subroutine has_room_for(job, m, n, columns, room)
   use srrfit_base, only: i8
   use srrfit_memory, only: has_room, triangles_to_fold, triangles_to_solve, &
                            triangles_to_minimise, triangles_to_round
   implicit none
   integer, intent(in) :: job, m, columns
   integer(i8), intent(in) :: n
   logical, intent(out) :: room
   integer :: triangles(4)

   triangles = [triangles_to_fold, triangles_to_solve, triangles_to_minimise, triangles_to_round]
   room = has_room(m, triangles(job), n, columns)
end subroutine has_room_for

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
   call work%evaluator%give_values(work%task, values)
   request = work%evaluator%next_request(work%task, point)
end subroutine give_values

!> The derivatives, if they were asked for, are the matrix that was set last.
subroutine give_block(handle, first, values, n)
   !f2py threadsafe
   use srrfit_base, only: dp, i8
   use srrfit_drivers, only: give_rows
   use srrfit_workspace, only: workspace, workspace_at
   implicit none
   integer(i8), intent(in) :: handle, first, n
   real(dp), intent(in) :: values(n)
   type(workspace), pointer :: work

   work => workspace_at(handle)
   call give_rows(work%task, first + 1, values, work%matrix)
end subroutine give_block

!> The sweep that the task wants: its k columns, or k = -1 for no factor, and its robust weights.
subroutine wanted_sweep(handle, m, columns, k, robust, robust_scale)
   use srrfit_base, only: dp, i8
   use srrfit_sweep, only: gather_factor
   use srrfit_workspace, only: workspace, workspace_at
   implicit none
   integer(i8), intent(in) :: handle
   integer, intent(in) :: m
   integer, intent(out) :: columns(m), k, robust
   real(dp), intent(out) :: robust_scale
   type(workspace), pointer :: work

   work => workspace_at(handle)
   columns(:size(work%task%columns)) = work%task%columns
   k = merge(size(work%task%columns), -1, work%task%pass%gathers == gather_factor)
   robust = work%task%pass%robust%scheme
   robust_scale = work%task%pass%robust%scale
end subroutine wanted_sweep

!> Make such a sweep of this workspace's share of the rows. The factor stays in the workspace.
subroutine sweep_share(handle, point, columns, k, robust, robust_scale, norms, n_rows, m)
   !f2py threadsafe
   use srrfit_base, only: dp, i8
   use srrfit_robust, only: weighting
   use srrfit_sweep, only: sweep, gather_factor, gather_misfit
   use srrfit_workspace, only: workspace, workspace_at
   implicit none
   integer(i8), intent(in) :: handle
   integer, intent(in) :: m, columns(m), k, robust
   real(dp), intent(in) :: point(m), robust_scale
   real(dp), intent(out) :: norms(7)
   integer(i8), intent(out) :: n_rows
   type(workspace), pointer :: work
   type(sweep) :: pass

   work => workspace_at(handle)
   pass%robust = weighting(robust, robust_scale)
   call pass%begin(merge(gather_factor, gather_misfit, k >= 0), k)
   call work%source%move_to(point, columns(:max(k, 0)))
   call pass%add_rows(work%source, work%data)
   call pass%factor%move_to(work%factor)
   norms = [pass%misfit, pass%loss, pass%model_norm, pass%moments]
   n_rows = pass%n_rows
end subroutine sweep_share

!> Answer the task with the merged shares, whose factor is the workspace's.
subroutine give_sweep(handle, norms, n_rows)
   !f2py threadsafe
   use srrfit_base, only: dp, i8
   use srrfit_workspace, only: workspace, workspace_at
   implicit none
   integer(i8), intent(in) :: handle, n_rows
   real(dp), intent(in) :: norms(7)
   type(workspace), pointer :: work

   work => workspace_at(handle)
   work%task%pass%misfit = norms(1)
   work%task%pass%loss = norms(2)
   work%task%pass%model_norm = norms(3)
   work%task%pass%moments = norms(4:)
   work%task%pass%n_rows = n_rows
   call work%factor%move_to(work%task%pass%factor)
   call work%task%answer()
end subroutine give_sweep

subroutine task_progress(handle, cycles, n_free)
   use srrfit_base, only: i8
   use srrfit_workspace, only: workspace, workspace_at
   implicit none
   integer(i8), intent(in) :: handle
   integer, intent(out) :: cycles, n_free
   type(workspace), pointer :: work

   work => workspace_at(handle)
   cycles = work%task%cycles + merge(0, work%task%solver%cycles, work%task%done)
   n_free = 0
   if (allocated(work%task%free)) n_free = size(work%task%free)
end subroutine task_progress

subroutine finish_fit(handle, status, cycles, robust_scale, prior_unit, on_kink)
   !f2py threadsafe
   use srrfit_base, only: dp, i8
   use srrfit_solver, only: bad_start
   use srrfit_workspace, only: workspace, workspace_at
   implicit none
   integer(i8), intent(in) :: handle
   integer, intent(out) :: status, cycles
   real(dp), intent(out) :: robust_scale, prior_unit
   logical, intent(out) :: on_kink
   type(workspace), pointer :: work

   work => workspace_at(handle)
   prior_unit = work%task%constraints%prior_unit
   on_kink = work%task%solver%on_kink
   status = work%task%status
   cycles = work%task%cycles
   robust_scale = work%task%robust%scale
   if (status /= bad_start) call work%task%summary(work%solution)
end subroutine finish_fit

subroutine finish_rounding(handle, m, over_budget, values, misfit)
   use srrfit_base, only: dp, i8
   use srrfit_workspace, only: workspace, workspace_at
   implicit none
   integer(i8), intent(in) :: handle
   integer, intent(in) :: m
   logical, intent(out) :: over_budget
   real(dp), intent(out) :: values(m), misfit
   type(workspace), pointer :: work

   work => workspace_at(handle)
   over_budget = work%rounding%is_over_budget()
   values = work%rounding%point
   misfit = work%rounding%misfit
end subroutine finish_rounding
